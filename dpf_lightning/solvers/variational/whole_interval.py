"""What the two trainers of method `global` share: a flow whose weights are functions of time."""

from abc import abstractmethod
from typing import Any

import numpy as np
from torch import Tensor

from ...accuracy.goals import Goals
from ...flows.building import restored_flow
from ...flows.density import Density
from ...flows.path import Path
from ...measure.assessment import Assessment, Findings
from ...measure.trajectory import Trajectory
from ...problem import Problem
from ..clouds import MomentClouds
from ..endings import Ending
from ..solver import Outcome, Progress, Snapshot, Solver, tolerance_doubts
from .curve import as_path, integrated, snapshots
from .time_basis import Nodes, time_segments

# The paper's discrete quantities are reported for this many steps.
PAPER_STEPS = 100


class WholeInterval(Solver):
    """A flow whose weights are functions of time, trained over the whole interval.

    The flow's own weights stay at the start. `coefficients` add to them, and vanish at t = 0.
    """

    flow: Density
    coefficients: Tensor
    state: Any

    def __init__(self, problem: Problem, stored: dict[str, Any] | None) -> None:
        super().__init__(problem, stored)
        assert problem.settings.t_end is not None
        self.t_end, self.segments = problem.settings.t_end, time_segments(problem, stored)
        self.path = Path()
        self.columns: dict[str, list[float]] = {}
        self.summary: dict[str, float] = {}
        if stored is not None:
            self._take(restored_flow(stored["flow"], problem.flow_context).to(problem.device))
            self.coefficients = stored["coefficients"].to(problem.device)
            self.path = Path.restored(stored["path"])
            self.columns, self.summary = stored["columns"], stored["summary"]

    def _take(self, flow: Density) -> None:
        self.flow, self.goals = flow, Goals.of(self.problem, flow)
        self.clouds = MomentClouds(self.problem, flow)

    @property
    def status(self) -> str:
        most = self.problem.settings.spacetime.max_iterations
        return f"step {self.state.iterations} of at most {most}"

    @property
    def ending(self) -> Ending | None:
        return Ending.HORIZON if self.path.times else None

    def cloud(self, snapshot: Snapshot) -> tuple[Tensor, Tensor]:
        return self.clouds(snapshot.theta, snapshot.final)

    def parameters(self) -> Tensor:
        return self.coefficients.detach().flatten()

    def _along(self, nodes: Nodes, coefficients: Tensor) -> tuple[Tensor, Tensor]:
        """θ and θ̇ at the nodes."""
        values, derivatives = (
            coefficients.new_tensor(table[:, 1:]) @ coefficients
            for table in (nodes.values, nodes.derivatives)
        )
        return self.problem.like(self.flow.vector() + values), self.problem.like(derivatives)

    def _reported(self, log_z: float, variance: float) -> dict[str, float]:
        """A training step's values, from the residual's variance averaged over time."""
        divergence = variance * self.t_end / PAPER_STEPS / 2
        self.summary = {"kl": divergence, "paper_objective": log_z - self.t_end * divergence}
        more = {"log_z": log_z, "residual": variance**0.5, "unknowns": self.coefficients.numel()}
        return {name: value for name, value in (self.summary | more).items() if np.isfinite(value)}

    def _end_with(self, nodes: Nodes, thetas: Tensor, rates: Any, variances: Any) -> None:
        """Keep the whole curve, from its values at the nodes."""
        rates = np.nan_to_num(rates, posinf=0.0, neginf=0.0)
        path, kept = as_path(nodes, thetas, integrated(nodes, rates, nodes)[1])
        spreads = np.sqrt(np.nan_to_num(variances))
        columns = {"rate": rates[kept].tolist(), "residual": spreads[kept].tolist()}
        self.path, self.columns = self.problem.reduction.first((path, columns))

    def assessment(self) -> Assessment:
        trajectory = Trajectory(self.problem, self.flow, self.path, self.columns["rate"][-1])
        return Assessment(trajectory, stationary=False)

    def last_rows(self, outcome: Outcome) -> Progress:
        return Progress(snapshots(self.path, self.columns, outcome.log_z))

    @property
    @abstractmethod
    def _advice(self) -> str:
        """For a result that missed its tolerance."""

    def verdict(self, findings: Findings | None) -> Outcome:
        assert findings is not None and findings.log_z is not None
        tolerance = self.problem.settings.tolerance
        missed = tolerance_doubts("ln Z", *findings.log_z, tolerance, self._advice)
        details = {
            "steps": self.state.iterations,
            "parameters": self.coefficients.numel(),
            "flow_log_z": self.path.log_z[-1],
        }
        return Outcome(
            self.t_end,
            *findings.log_z,
            doubts=(*findings.doubts, *missed),
            notes=tuple(findings.notes),
            details=details | self.summary,
        )

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {
            "segments": self.segments,
            "coefficients": self.coefficients.detach().clone(),
            "state": dict(vars(self.state)),
            "columns": self.columns,
            "summary": self.summary,
        }
