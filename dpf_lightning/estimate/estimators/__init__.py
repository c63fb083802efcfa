"""Ways to measure what a flow got wrong, by name. Checkpoints store these names."""

from ...guides.trajectory import Trajectory
from .base import Estimator
from .clones import ClonesLogZ, ClonesSCGF
from .cloning import CloningLogZ, CloningSCGF
from .finite import Finite
from .normalization import Normalization
from .periodic import Periodic
from .stationary import Stationary
from .steered import SteeredLogZ, SteeredSCGF

# In order of preference.
ESTIMATORS: dict[str, type[Estimator]] = {
    "clones": ClonesLogZ,
    "clones_scgf": ClonesSCGF,
    "steered": SteeredLogZ,
    "steered_scgf": SteeredSCGF,
    "periodic": Periodic,
    "stationary": Stationary,
    "finite": Finite,
    "cloning": CloningLogZ,
    "cloning_scgf": CloningSCGF,
    "normalization": Normalization,
}


def first_suited(trajectory: Trajectory, of_scgf: bool, on_trial: bool) -> str | None:
    """Among those that must first win a trial, or else among the others."""
    for name, kind in ESTIMATORS.items():
        if (kind.of_scgf, kind.needs_trial) == (of_scgf, on_trial) and kind.suits(trajectory):
            return name
    return None
