"""Method `bound`: maximise the path-space bound by L-BFGS, then measure it on fresh samples."""

import math
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...accuracy.goals import scale_of
from ...errors import InputError
from ...flows.backward import BackwardGuide
from ...flows.building import restored_flow
from ...flows.path import Path
from ...flows.transport.flow import Capacity, Cloud, TransportFlow
from ...measure.assessment import Findings
from ...model.scans.protocol import just_after
from ...problem import Problem
from ...runtime.sampling import derive_seed, lattice_points, matched_points, normal_points
from ..endings import Ending
from ..solver import Outcome, Progress, Snapshot, Solver, tolerance_doubts
from ..tdvp.start import starting_flow
from .curve import OUTPUT_NODES, as_path, integrated, snapshots
from .path_objective import initial_log_density, initial_term, integrand
from .stepwise_kl import DENSE_SIZE
from .time_basis import Nodes, TimeBasis, time_segments

_ITERATIONS_PER_STEP = 20
_PATIENCE = 3
_START_SETS, _VISITED_POINTS = 8, 128
_MIN_REPEATS, _MAX_REPEATS = 16, 512


@dataclass
class _State:
    """`values` is the training objective after each step; `repeats` are fresh evaluations."""

    values: list[float] = field(default_factory=list)
    trained: bool = False
    converged: bool = False
    iterates: list[Tensor] = field(default_factory=list)
    repeats: list[Tensor] = field(default_factory=list)


def require_invertible_diffusion(problem: Problem) -> None:
    dynamics = problem.dynamics
    x = dynamics.start.draw(64, 0)
    for start, end in dynamics.segments(problem.settings.t_end or 1.0):
        if dynamics.diffusion(x, (start + end) / 2).is_singular():
            raise InputError(
                "method bound needs an invertible diffusion matrix, and this system's is singular. "
                "Methods tdvp and global accept it"
            )


class PathBound(Solver):
    """Method `bound`: a variational lower bound on ln Z.

    `estimate` is ln Z by TDVP, with its error and its doubts.
    """

    is_assessed = False

    def __init__(self, problem: Problem, state: dict[str, Any] | None = None) -> None:
        super().__init__(problem, state)
        require_invertible_diffusion(problem)
        settings, dynamics = problem.settings, problem.dynamics
        assert settings.t_end is not None
        self.t_end = settings.t_end
        fitted = starting_flow(problem, DENSE_SIZE)
        self.log_density, self.exact_start = initial_log_density(
            dynamics.start, problem.start_normalizer[0], fitted
        )
        self.estimate: tuple[float, float, tuple[str, ...]] | None = None
        guide = BackwardGuide(fitted, problem.operator, just_after(0.0), fitted.vector())
        self.flow: TransportFlow
        if state is None:
            frame = fitted.frame(fitted.vector())
            assert frame is not None
            stays_gaussian = settings.flow.kind != "auto" or problem.structure.keeps_gaussians
            capacity = Capacity.default(dynamics.domain, fitted.has_exact_fisher and stays_gaussian)
            self.flow = TransportFlow(frame.layer, capacity)
        else:
            self.flow = restored_flow(state["flow"], problem.flow_context).to(problem.device)
        self.is_linear = not self.flow.capacity.bumps
        pace = problem.reduction.first(max(guide.fastest_rate(), 1 / self.t_end))
        segments = time_segments(problem, state)
        longest = max(end - start for start, end in segments)
        degree = min(40, math.ceil(5 + 1.6 * math.sqrt(pace * longest)))
        degree = settings.spacetime.degree or degree
        if state is not None:
            degree = (len(state["variables"]) - 1) // len(segments)
        self.basis = TimeBasis(segments, degree)
        self.nodes = self.basis.gauss(math.ceil(1.5 * self.basis.degree) + 1)
        self.state, self.path = _State(), Path()
        self._mixing = self._round_combinations(pace)
        self._training_clouds = self._clouds(
            self.nodes, "training", problem.reduction.share(self._samples)
        )
        self.variables = self._mixing[0].new_zeros(self.basis.size, self.flow.size).requires_grad_()
        self.optimizer = self._new_optimizer()
        if state is not None:
            self.variables.data.copy_(state["variables"])
            if state["optimizer"] is not None:
                self.optimizer.load_state_dict(state["optimizer"])
            self.state, self.path = _State(**state["state"]), Path.restored(state["path"])
            self.estimate = state["estimate"]

    def _new_optimizer(self) -> torch.optim.LBFGS:
        return torch.optim.LBFGS(
            [self.variables],
            max_iter=_ITERATIONS_PER_STEP,
            max_eval=2 * _ITERATIONS_PER_STEP,
            history_size=60,
            line_search_fn="strong_wolfe",
            tolerance_grad=1e-10,
            tolerance_change=1e-13,
        )

    @property
    def _samples(self) -> int:
        dim = self.flow.dim
        default = (
            max(128, 2 * min(dim, 256) + 16) if self.is_linear else {1: 256, 2: 987}.get(dim, 512)
        )
        return 2 * math.ceil((self.problem.settings.spacetime.samples or default) / 2)

    def _round_combinations(self, pace: float) -> list[Tensor]:
        """Combinations of the time functions in which the objective is nearly round.

        The first are for weights that cost something to move, the second for the circulation.
        """
        nodes = self.nodes
        mass, kinetic = (
            table.T * nodes.weights @ table for table in (nodes.values, nodes.derivatives)
        )
        moving = kinetic / pace + pace * mass
        moving[0, 0] += 1
        factors = (np.linalg.inv(np.linalg.cholesky(matrix)).T for matrix in (moving, mass / pace))
        return [torch.from_numpy(factor).to(self.problem.device) for factor in factors]

    def _along(self, nodes: Nodes) -> tuple[Tensor, Tensor, Tensor]:
        """θ and θ̇ at the nodes, and θ at t = 0."""
        parts = self.variables.tensor_split([self.flow.size - self.flow.circulation_size], 1)
        coefficients = torch.cat(list(map(torch.matmul, self._mixing, parts)), 1)
        theta, theta_dot = (
            self.problem.like(coefficients.new_tensor(table) @ coefficients)
            for table in (nodes.values, nodes.derivatives)
        )
        return theta, theta_dot, self.problem.like(coefficients[0])

    @property
    def _is_noisy(self) -> bool:
        return self.flow.dim > 2 and not self.is_linear

    def _is_matched(self, purpose: str) -> bool:
        """Matched moments make training exact for a linear system, but would bias the result."""
        return self.is_linear and not purpose.startswith("fresh")

    def _widening(self, purpose: str) -> float:
        """Training exploits any tail that it cannot see, and few coordinates allow a wide view."""
        dim = self.flow.dim
        return 1.0 if self._is_matched(purpose) or dim > 4 else 1 + (1.0 if dim <= 2 else 1 / dim)

    def _points(self, purpose: str, index: int) -> Tensor:
        dim, count = self.flow.dim, self._samples
        seed = derive_seed(self.problem.settings.seed, purpose, index)
        if self._is_matched(purpose):
            return matched_points(
                count, dim, seed, None if count > 2 * dim else self.flow.affine.modes
            )
        return lattice_points(count, dim, seed) if dim <= 2 else normal_points(count, dim, seed)

    def _clouds(self, nodes: Nodes, purpose: str, share: slice) -> tuple[Cloud, Cloud]:
        """Independent points for every node, and several sets for the start."""
        sets = [
            self._points(purpose, index)[share] for index in range(len(nodes.times) + _START_SETS)
        ]
        z, widening = self.problem.like(torch.stack(sets)), self._widening(purpose)
        first = z[:_START_SETS].flatten(0, 1)[None]
        return Cloud(self.flow, z[_START_SETS:], widening), Cloud(self.flow, first, widening)

    def _terms(self, nodes: Nodes, clouds: tuple[Cloud, Cloud]) -> Tensor:
        """These points' share of the initial term, then of the integrand at each node."""
        theta, theta_dot, first = self._along(nodes)
        flow, operator = self.flow, self.problem.operator
        rates = integrand(flow, operator, nodes.inner, theta, theta_dot, clouds[0]).double()
        initial = initial_term(flow, self.log_density, first, clouds[1]).double()
        return torch.cat([initial.sum()[None] / _START_SETS, rates.sum(1)]) / self._samples

    @staticmethod
    def _total(nodes: Nodes, terms: Tensor) -> Tensor:
        return terms[..., 0] + terms[..., 1:] @ terms.new_tensor(nodes.weights)

    @property
    def status(self) -> str:
        values = self.state.values
        return f"step {len(values)}: ln Z ≥ {values[-1]:.6g}" if values else ""

    @property
    def ending(self) -> Ending | None:
        return Ending.HORIZON if self.state.trained else None

    def cloud(self, snapshot: Snapshot) -> tuple[Tensor, Tensor]:
        dim, seed = self.flow.dim, derive_seed(self.problem.settings.seed, "moments")
        problem, affine = self.problem, self.flow.affine
        z = affine.matched_points(1024, seed) if self.is_linear else normal_points(4096, dim, seed)
        own = problem.like(z[problem.reduction.share(len(z))])
        x = self.flow.draw(problem.like(snapshot.theta), own)
        return self.problem.observed(x), x.new_zeros(len(x))

    def parameters(self) -> Tensor:
        return self.variables.detach().flatten()

    def advance(self, optimizer: Any = None) -> Progress:
        return Progress(training=self._train(), visited=self._visited())

    @torch.no_grad()
    def _visited(self) -> list[tuple[float, Tensor]]:
        z = self.problem.like(normal_points(_VISITED_POINTS, self.flow.dim, 0))
        nodes = list(zip(self.nodes.inner, self._along(self.nodes)[0], strict=True))
        return [(float(t), self.flow.draw(theta, z)) for t, theta in nodes[:: -len(nodes) // 4]]

    def _loss(self, clouds: tuple[Cloud, Cloud]) -> Tensor:
        reduction = self.problem.reduction
        with torch.enable_grad():
            share = -self._total(self.nodes, self._terms(self.nodes, clouds))
            (gradient,) = torch.autograd.grad(share, self.variables)
        loss, gradient = reduction.sum(share.detach()), reduction.sum(gradient.contiguous())
        # The line search backs away from a large value, but not from NaN.
        is_finite = bool(loss.isfinite() and gradient.isfinite().all() and loss < 1e15)
        self.variables.grad = gradient if is_finite else torch.zeros_like(gradient)
        return loss if is_finite else loss.new_tensor(1e15)

    def _descend(self, clouds: tuple[Cloud, Cloud]) -> None:
        """A line search branches on its own arithmetic, so rank 0 leads it and the others serve."""
        reduction = self.problem.reduction

        def goes_on(is_wanted: bool) -> bool:
            self.variables.data.copy_(reduction.from_first(self.variables.data))
            return reduction.first(is_wanted)

        def loss() -> Tensor:
            goes_on(True)
            return self._loss(clouds)

        if reduction.rank == 0:
            self.optimizer.step(loss)
        while goes_on(False):
            self._loss(clouds)

    def _descend_on_fresh_points(self) -> None:
        """In many dimensions each set of points is overfitted, so later iterates are averaged."""
        # What L-BFGS remembers would mistake the change of points for curvature.
        state, self.optimizer = self.state, self._new_optimizer()
        if state.iterates:
            self.variables.data.copy_(state.iterates[-1])
        share = self.problem.reduction.share(self._samples)
        self._descend(self._clouds(self.nodes, f"training {len(state.values)}", share))
        kept = math.ceil(0.7 * (len(state.values) + 1))
        state.iterates = [*state.iterates, self.variables.detach().cpu().clone()][-kept:]
        self.variables.data.copy_(torch.stack(state.iterates).mean(0))

    def _train(self) -> dict[str, float]:
        state, settings, noisy = self.state, self.problem.settings, self._is_noisy
        self._descend_on_fresh_points() if noisy else self._descend(self._training_clouds)
        state.values.append(-float(self._loss(self._training_clouds)))
        patience = _PATIENCE * (3 if noisy else 1)
        if len(state.values) > patience:
            gain = state.values[-1] - state.values[-1 - patience]
            enough = settings.tolerance * (1.0 if noisy else 0.1)
            state.converged = gain < enough * scale_of(state.values[-1])
        state.trained = state.converged or len(state.values) >= settings.spacetime.max_iterations
        return {"log_z": state.values[-1], "unknowns": self.variables.numel()}

    @cached_property
    def _fresh_nodes(self) -> Nodes:
        return self.basis.gauss(2 * len(self.nodes.times) // len(self.basis.segments))

    def _measured(self) -> tuple[Tensor, float, float]:
        """The mean of the fresh terms, the bound, and its noise."""
        terms = torch.stack(self.state.repeats).nan_to_num(-1e15, -1e15, -1e15)
        totals = self._total(self._fresh_nodes, terms)
        noise = float(totals.std()) / math.sqrt(len(totals))
        return terms.mean(0), *self.problem.reduction.first((float(totals.mean()), noise))

    def measure(self) -> bool:
        """One more evaluation on every rank, on twice the nodes of training. True once enough."""
        state, reduction, nodes = self.state, self.problem.reduction, self._fresh_nodes
        clouds = self._clouds(nodes, f"fresh {len(state.repeats) + reduction.rank}", slice(None))
        state.repeats += list(reduction.gather(self._terms(nodes, clouds)[None]).cpu())
        if len(state.repeats) < _MIN_REPEATS:
            return False
        _, value, noise = self._measured()
        is_quiet = noise <= self.problem.settings.tolerance / 2 * scale_of(value)
        return is_quiet or len(state.repeats) >= _MAX_REPEATS

    def last_rows(self, outcome: Outcome) -> Progress:
        terms = self._measured()[0]
        output = self.basis.lobatto(OUTPUT_NODES, self.problem.settings.save_times)
        rates, running = integrated(self._fresh_nodes, terms[1:].numpy(), output)
        self.path, kept = as_path(output, self._along(output)[0], running + float(terms[0]))
        return Progress(snapshots(self.path, {"rate": rates[kept].tolist()}, outcome.log_z))

    def verdict(self, findings: Findings | None) -> Outcome:
        assert self.estimate is not None
        (_, value, noise), (log_z, log_z_error, tdvp_doubts) = self._measured(), self.estimate
        error = math.hypot(noise, self.problem.start_normalizer[1])
        tolerance, trained = self.problem.settings.tolerance, self.state.values[-1]
        doubts = tolerance_doubts(
            "the bound", value, error, tolerance, "Try more spacetime.samples"
        )
        if not self.state.converged:
            doubts.append(
                "the bound was still rising, so it is loose. "
                "Raise spacetime.max_iterations, unless Z diverges"
            )
        elif (
            not self.state.iterates
            and trained - value > 10 * tolerance * scale_of(value) + 3 * error
        ):
            doubts.append(
                f"training reached {trained:.6g} by fitting its own samples, "
                "so the bound is loose. Try more spacetime.samples"
            )
        if not self.exact_start:
            doubts.append(
                "the start has no smooth density, so this bounds ln Z for a flow fitted to it"
            )
        gap, gap_error = log_z - value, math.hypot(log_z_error, error)
        if tdvp_doubts:
            doubts.append(f"the bound's gap is not known, since for tdvp {tdvp_doubts[0]}")
        elif abs(gap) > tolerance * scale_of(value):
            doubts.append(
                f"the bound lies {gap:.2g} below ln Z, which is more than the tolerance. "
                "For the value itself, use method tdvp"
            )
        notes = (
            f"log_z is a lower bound, with an estimated gap of {gap:.2g} ± {gap_error:.2g} that "
            "log_z_error includes",
            "before t_end the moments are those of the whole tilted path",
        )
        details = {
            "steps": len(self.state.values),
            "parameters": self.variables.numel(),
            "flow_log_z": trained,
            "bound_noise": error,
            "gap": gap,
            "gap_error": gap_error,
        }
        total = math.hypot(gap, gap_error)
        return Outcome(self.t_end, value, total, doubts=tuple(doubts), notes=notes, details=details)

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {
            "segments": self.basis.segments,
            "variables": self.variables.detach(),
            # L-BFGS's memory is most of a checkpoint, and of no use once training is over.
            "optimizer": None if self.state.trained else self.optimizer.state_dict(),
            "state": asdict(self.state),
            "estimate": self.estimate,
        }
