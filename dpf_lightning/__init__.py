"""Dynamical partition functions of stochastic dynamics, by normalizing flows.

The names in `__all__` are the public API. Modules below this one are internal.
"""

from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# plugins/ and configs/ ship inside the package. In a checkout they lie beside it.
_CHECKOUT = Path(__file__).parent.parent
if not (Path(__file__).parent / "plugins").is_dir() and (_CHECKOUT / "plugins").is_dir():
    __path__.append(str(_CHECKOUT))

# Imported on first use, so that `--help` does not wait for torch.
_HOMES = {
    "Gaussian": "systems.initial",
    "Uniform": "systems.initial",
    "Samples": "systems.initial",
    "Absorbing": "systems.declarations",
    "Generator": "systems.declarations",
    "Observable": "systems.declarations",
    "System": "systems.declarations",
    "Potential": "systems.potential",
    "register": "systems.registry",
    "get_system": "systems.registry",
    "check_system": "systems.checks",
    "InputError": "errors",
    "PluginError": "errors",
    "Result": "training.result",
    "load": "training.result",
    "solve": "training.api",
    "TDVP": "tdvp.optimizer",
    "TDVPModule": "training.modules",
    "GlobalModule": "training.modules",
    "solve_linear": "reference.linear",
    "solve_spectral": "reference.spectral",
    "solve_cloning": "reference.cloning",
}
__all__ = list(_HOMES)

if TYPE_CHECKING:
    from .errors import InputError as InputError
    from .errors import PluginError as PluginError
    from .reference.cloning import solve_cloning as solve_cloning
    from .reference.linear import solve_linear as solve_linear
    from .reference.spectral import solve_spectral as solve_spectral
    from .systems.checks import check_system as check_system
    from .systems.declarations import Absorbing as Absorbing
    from .systems.declarations import Generator as Generator
    from .systems.declarations import Observable as Observable
    from .systems.declarations import System as System
    from .systems.initial import Gaussian as Gaussian
    from .systems.initial import Samples as Samples
    from .systems.initial import Uniform as Uniform
    from .systems.potential import Potential as Potential
    from .systems.registry import get_system as get_system
    from .systems.registry import register as register
    from .tdvp.optimizer import TDVP as TDVP
    from .training.api import solve as solve
    from .training.modules import GlobalModule as GlobalModule
    from .training.modules import TDVPModule as TDVPModule
    from .training.result import Result as Result
    from .training.result import load as load


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return sorted(__all__)
