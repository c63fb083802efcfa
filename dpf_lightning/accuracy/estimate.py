"""A number with its error bar."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Estimate:
    """`error` is one standard error, with any known bias included."""

    value: float
    error: float
