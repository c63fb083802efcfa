"""A number with its error bar."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Estimate:
    """`error` is one standard error, with any known bias included.

    `visits` counts the independent samples behind it: a region much rarer was never entered.
    """

    value: float
    error: float
    visits: float = 0.0
    notes: tuple[str, ...] = ()
