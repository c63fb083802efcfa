"""Ways to measure what a flow got wrong, by name. Checkpoints store these names."""

from .clones import ClonesLogZ, ClonesSCGF
from .cloning import CloningLogZ, CloningSCGF
from .estimator import Estimator
from .finite import Finite
from .normalization import Normalization
from .quadratic import QuadraticLogZ, QuadraticSCGF
from .stationary import Stationary
from .trajectory import Trajectory

# In order of preference.
ESTIMATORS: dict[str, type[Estimator]] = {
    "clones": ClonesLogZ,
    "clones_scgf": ClonesSCGF,
    "steered": QuadraticLogZ,
    "steered_scgf": QuadraticSCGF,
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
