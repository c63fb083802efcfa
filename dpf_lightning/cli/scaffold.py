"""The plugin and config that `new` writes."""

import keyword
from pathlib import Path

from ..errors import InputError
from ..inputs.validation import canonical_name
from ..storage.files import make_directory

_PLUGIN = '''from dpf_lightning import Gaussian, Generator, Observable, System, register


@register("{name}")
def {name}(stiffness: float = 1.0, noise: float = 0.5) -> System:
    """A particle in an anharmonic trap. Set the arguments with --params.NAME."""

    # Use torch operations: x has shape (..., dim), and t is a 0-dim tensor.
    def drift(x, t):
        return -stiffness * x - x**3

    return System(
        # dx = drift dt + sqrt(2 diffusion) dW. Add periods=... for angles, breaks=... for jumps.
        generator=Generator(dim=1, drift=drift, diffusion=noise),
        # O = integral of density dt, plus that of current o dx if you give current=...
        observable=Observable(density=lambda x, t: x[..., 0]),
        initial=Gaussian(mean=[0.0], cov=0.25),
    )
'''
_CONFIG = """plugin: {name}.py
system: {name}
params:
  stiffness: 1.0
  noise: 0.5
lam: 0.5
t_end: 2.0  # or, for the SCGF, steady: true
"""


def write_scaffold(name: str, directory: Path, taken: set[str]) -> tuple[Path, Path]:
    identifier = canonical_name(name)
    if not identifier.isidentifier() or keyword.iskeyword(identifier):
        raise InputError(f"'{name}' cannot name a system: use letters, digits and underscores")
    if identifier in taken:
        raise InputError(f"there is already a system called '{identifier}'")
    plugin, config = directory / f"{identifier}.py", directory / f"{identifier}.yaml"
    for path in (plugin, config):
        if path.exists():
            raise InputError(f"{path} already exists, and was left as it is")
    make_directory(directory)
    plugin.write_text(_PLUGIN.format(name=identifier), encoding="utf-8")
    config.write_text(_CONFIG.format(name=identifier), encoding="utf-8")
    return plugin, config
