"""A run's figures. Matplotlib is imported only when one is drawn."""

from typing import TYPE_CHECKING

from ..reference.answer import Reference
from .summary import Summary, subject

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def run_figure(result: Summary, reference: Reference | None = None) -> "Figure":
    """With the curves of a `reference`, if it has any."""
    from ..analysis.figures import history_figure, titled

    curves, name = (reference.curves or None, reference.method) if reference else (None, "")
    label = "clones" if "steered" in result.details else result.method
    return titled(history_figure(label, result.history, curves, name), *subject(result))
