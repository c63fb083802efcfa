"""The best independent method for a system, chosen from the plugin alone."""

import torch

from ..errors import InputError, PluginError
from ..model.declarations import System
from ..runtime.sampling import CPU
from .answer import Reference
from .cloning import cloning_answer
from .linear import solve_linear
from .spectral import solve_spectral


def independent_answer(
    system: System, lam: float, t_end: float | None, clones: int, device: torch.device = CPU
) -> Reference:
    """Riccati equations if they apply, else a grid that converges, else cloning."""
    doubtful = None
    for solver in (solve_linear, solve_spectral):
        try:
            answer = solver(system, lam, t_end)
        except PluginError:
            raise
        except InputError:
            continue
        if not answer.warnings or answer.method == "linear":
            return answer
        doubtful = answer
    answer = cloning_answer(system, lam, t_end, device, clones)
    return doubtful if doubtful is not None and doubtful.error < answer.error else answer
