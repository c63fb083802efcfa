"""A run's answer beside that of a method which shares no numerics with the flow."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from ..accuracy.goals import scale_of
from ..errors import InputError
from ..inputs.settings import Settings
from ..model.checks import checked_dynamics
from ..model.declarations import System
from ..model.dynamics import Dynamics
from ..reference.answer import Reference
from ..reference.choosing import independent_answer
from ..run.resources import device_for
from ..storage.checkpoints import load_checkpoint
from .continuation import require_same_system
from .pictures import run_figure
from .reports import Printed, table, with_error
from .summary import Summary, bound_noise, headline

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DEFAULT_CLONES = 2000
# Values disagree beyond this many combined errors, plus a hundredth of the tolerance.
_ERRORS = 4.0


@dataclass(frozen=True, repr=False)
class Check(Printed):
    """`verdict` is "agrees", "DISAGREES" or "inconclusive"."""

    result: Summary
    reference: Reference
    verdict: str
    remarks: tuple[str, ...]

    @property
    def agrees(self) -> bool:
        return self.verdict == "agrees"

    def plot(self) -> "Figure":
        """The run's curves over those of the reference."""
        return run_figure(self.result, self.reference)

    def __repr__(self) -> str:
        return check_report([self])


def checked(result: Summary, system: System, settings: Settings, clones: int) -> Check:
    require_unchanged(result, checked_dynamics(system, settings.t_end))
    t_end = None if settings.steady else settings.t_end
    device = device_for(settings, system.generator.dim)
    reference = independent_answer(system, settings.lam, t_end, clones, device)
    verdict, remarks = _verdict(result, reference, settings.tolerance), list(reference.warnings)
    if _was_altered(result):
        verdict = "DISAGREES"
        remarks.append("result.json differs from the result that the run's checkpoint holds")
    return Check(result, reference, verdict, tuple(remarks))


def require_unchanged(result: Summary, dynamics: Dynamics) -> None:
    """Refuse a system that is not the one which a run solved."""
    if "fingerprint" in (stored := _checkpoint_of(result) or result.to_dict()):
        require_same_system(stored, dynamics, result.system)


def _checkpoint_of(result: Summary) -> dict[str, Any] | None:
    with suppress(InputError):
        return None if result.directory is None else load_checkpoint(result.directory)
    return None


def allowed_gap(value: float, error: float, tolerance: float) -> float:
    """Between two values that agree. `error` is that of their difference."""
    return _ERRORS * error + tolerance / 100 * scale_of(value)


def _verdict(result: Summary, reference: Reference, tolerance: float) -> str:
    value, error = headline(result)[0], bound_noise(result)
    if math.isinf(reference.error):
        return "inconclusive"
    excess = value - reference.value
    allowed = allowed_gap(value, math.hypot(error, reference.error), tolerance)
    # A bound may lie anywhere below.
    if (excess if result.method == "bound" else abs(excess)) <= allowed:
        return "inconclusive" if reference.warnings else "agrees"
    return "inconclusive" if reference.warnings and math.isfinite(reference.value) else "DISAGREES"


def _was_altered(result: Summary) -> bool:
    checkpoint = _checkpoint_of(result)
    stored = checkpoint["record"]["result"] if checkpoint else None
    names = ("lam", "t_end", "log_z", "log_z_error", "scgf", "scgf_error", "mean", "cov_trace")
    return stored is not None and any(stored[name] != getattr(result, name) for name in names)


def _quantity(result: Summary) -> str:
    return "ψ" if result.scgf is not None else "bound" if result.method == "bound" else "ln Z"


def check_report(checks: Sequence[Check]) -> str:
    rows = [
        {
            "λ": one.result.lam,
            "quantity": _quantity(one.result),
            "result.json": with_error(*headline(one.result)),
            "reference": with_error(one.reference.value, one.reference.error),
            "by": one.reference.method,
            "verdict": one.verdict + ("" if one.result.status == "ok" else " (run is unreliable)"),
        }
        for one in checks
    ]
    remarks = [f"λ = {one.result.lam:g}: {remark}" for one in checks for remark in one.remarks]
    return "\n".join([table(rows), *remarks])
