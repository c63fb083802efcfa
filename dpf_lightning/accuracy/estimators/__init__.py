"""Ways to measure what a flow got wrong, by name. Checkpoints store these names."""

from .base import Estimator
from .cloning import CloningLogZ, CloningSCGF
from .finite import Finite
from .normalization import Normalization
from .periodic import Periodic
from .stationary import Stationary
from .steered import SteeredLogZ, SteeredSCGF

ESTIMATORS: dict[str, type[Estimator]] = {
    "finite": Finite,
    "stationary": Stationary,
    "periodic": Periodic,
    "steered": SteeredLogZ,
    "steered_scgf": SteeredSCGF,
    "normalization": Normalization,
    "cloning": CloningLogZ,
    "cloning_scgf": CloningSCGF,
}
