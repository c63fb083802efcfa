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
    "Gaussian": "model.starts.initial",
    "Uniform": "model.starts.initial",
    "Samples": "model.starts.initial",
    "Absorbing": "model.declarations",
    "EntropyProduction": "model.declarations",
    "Generator": "model.declarations",
    "Observable": "model.declarations",
    "System": "model.declarations",
    "Potential": "model.potential",
    "Table": "model.table",
    "register": "model.registry",
    "get_system": "model.registry",
    "check_system": "model.checks",
    "InputError": "errors",
    "PluginError": "errors",
    "Result": "results.result",
    "load": "workflows.api",
    "sweep": "workflows.api",
    "compare": "workflows.api",
    "solve": "training.api",
    "TDVP": "solvers.tdvp.optimizer",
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
    from .model.checks import check_system as check_system
    from .model.declarations import Absorbing as Absorbing
    from .model.declarations import EntropyProduction as EntropyProduction
    from .model.declarations import Generator as Generator
    from .model.declarations import Observable as Observable
    from .model.declarations import System as System
    from .model.potential import Potential as Potential
    from .model.registry import get_system as get_system
    from .model.registry import register as register
    from .model.starts.initial import Gaussian as Gaussian
    from .model.starts.initial import Samples as Samples
    from .model.starts.initial import Uniform as Uniform
    from .model.table import Table as Table
    from .reference.cloning import solve_cloning as solve_cloning
    from .reference.linear import solve_linear as solve_linear
    from .reference.spectral import solve_spectral as solve_spectral
    from .results.result import Result as Result
    from .solvers.tdvp.optimizer import TDVP as TDVP
    from .training.api import solve as solve
    from .training.modules import GlobalModule as GlobalModule
    from .training.modules import TDVPModule as TDVPModule
    from .workflows.api import compare as compare
    from .workflows.api import load as load
    from .workflows.api import sweep as sweep


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return sorted(__all__)
