"""The right answers for the built-in systems.

A row without `t_end` gives the SCGF, and one with it ln Z. They come from Riccati equations,
spectral grids and, for entropy_production, guided particles; `error` is their own uncertainty.
The rotors rows are exact, from bosons in momentum modes.
"""

import csv
from dataclasses import dataclass
from pathlib import Path

from dpf_lightning import get_system, solve, solve_linear


@dataclass(frozen=True)
class Answer:
    system: str
    lam: float
    t_end: float | None
    value: float
    error: float
    tolerance: float
    mean_0: float | None = None
    mean_1: float | None = None
    cov_trace: float | None = None

    @property
    def label(self):
        quantity = "ψ" if self.t_end is None else f"ln Z({self.t_end:g})"
        return f"{self.system} λ={self.lam:g} {quantity}"

    def allowance(self, value):
        return self.tolerance * max(1, abs(value))

    def build(self):
        return get_system(self.system)

    def solve(self, **settings):
        return solve(self.system, self.lam, self.t_end, steady=self.t_end is None, **settings)

    def measured(self, result):
        """The result's value and error for this row."""
        if self.t_end is None:
            return result.scgf, result.scgf_error
        return result.log_z, result.log_z_error

    def is_met_by(self, result):
        pairs = [(self.measured(result)[0], self.value), (result.cov_trace, self.cov_trace)]
        pairs += zip(result.mean, (self.mean_0, self.mean_1), strict=False)
        return result.status == "ok" and all(
            abs(found - known) <= self.allowance(known) + 2 * self.error
            for found, known in pairs
            if known is not None
        )


def known_answers():
    with Path(__file__).with_suffix(".csv").open() as file:
        return [
            Answer(row.pop("system"), **{k: float(v) if v else None for k, v in row.items()})
            for row in csv.DictReader(file)
        ]


def answer_for(system, lam, t_end):
    return next(a for a in known_answers() if (a.system, a.lam, a.t_end) == (system, lam, t_end))


def rotating_trap_answer():
    """This system has no stored row: its Riccati equations give one."""
    exact = solve_linear(get_system("rotating_trap"), 1.0, 2.0)
    moments = *exact.curves["mean"][-1, :2], exact.curves["cov_trace"][-1]
    return Answer("rotating_trap", 1.0, 2.0, exact.value, exact.error, 1e-4, *moments)
