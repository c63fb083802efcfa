"""What a reference solver returns."""

from dataclasses import dataclass, field

import numpy as np

from ..errors import InputError
from ..inputs.numbers import as_real
from ..model.dynamics import Dynamics

NO_LIMIT = "the protocol goes on changing, and no limit could be told"


@dataclass(frozen=True)
class Reference:
    """ln Z at `t_end`, or the SCGF if no `t_end` was given.

    Attributes:
        method: "linear", "spectral" or "cloning".
        value: The answer; infinite if Z diverges.
        error: Its uncertainty.
        warnings: Reasons not to trust the answer.
        curves: For a finite time, arrays over `t`: `log_z`, and where the method gives them
            `mean` (time, coordinate) and `cov_trace`.
    """

    method: str
    value: float
    error: float
    warnings: tuple[str, ...] = ()
    curves: dict[str, np.ndarray] = field(default_factory=dict, repr=False)


def require_no_total_entropy(dynamics: Dynamics, t_end: float | None, solver: str) -> None:
    if t_end is not None and dynamics.instants.are_open:
        raise InputError(
            f"{solver} cannot give the total entropy production, which needs the untilted density"
        )


def checked_request(lam: float, t_end: float | None) -> tuple[float, float | None]:
    try:
        lam, t_end = as_real(lam), None if t_end is None else as_real(t_end)
    except ValueError as error:
        raise InputError(f"lam and t_end: {error}") from error
    if t_end is not None and t_end <= 0:
        raise InputError(f"t_end: expected a positive time, got {t_end}")
    return lam, t_end
