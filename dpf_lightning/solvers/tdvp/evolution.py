"""Method `tdvp`: a flow moves step by step to the horizon, or to a steady state."""

import logging
import math
from dataclasses import asdict
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ... import road
from ...accuracy.goals import Goals, scale_of
from ...control.quadratic import gaussian_may_serve
from ...errors import NotFinite, NumericalError, OutOfSteps, not_finite_near, shown_place
from ...flows.backward import BackwardGuide
from ...flows.building import restored_flow
from ...flows.density import Density
from ...flows.path import Path, Step
from ...measure.assessment import Assessment, Findings
from ...measure.trajectory import Trajectory
from ...model.scans.protocol import just_after, just_before, same_time
from ...model.starts.initial import Start
from ...problem import Problem
from ...runtime.sampling import CPU
from ..clouds import MomentClouds
from ..endings import Ending
from ..solver import Outcome, Progress, Snapshot, Solver
from .balance import is_unbalanced
from .optimizer import TDVP
from .projection import Projection
from .start import broad_origin, origin_near, origin_of, starting_flow
from .state import EvolutionState
from .steady import (
    STEPS_BEFORE_AVERAGING,
    WAITING_STEPS,
    Averaging,
    Closing,
    Settling,
    cycle_growth,
    is_travelling,
)
from .stepper import Policy, Stepper
from .verdict import Verdict

# ln of the growth in width, beyond which a failing run is taken to be a diverging one.
_RUNAWAY = 4.0
_HOPELESS = 40.0
# The share of the tolerance that a flow's range may leave out, and the factor by which it widens.
_SPILL, _WIDENING = 0.01, 2.0

logger = logging.getLogger(__name__)


class Evolution(Solver):
    """Method `tdvp`: a flow that moves step by step to the horizon, or to a steady state."""

    flow: Density

    def __init__(
        self,
        problem: Problem,
        stored: dict[str, Any] | None = None,
        flow: Density | None = None,
        cloud: Tensor | None = None,
    ) -> None:
        """`stored` resumes a run. `flow` starts a steady one from another's final density,
        and a `cloud` (n, dim) in another phase.
        """
        super().__init__(problem, stored)
        self.warm = flow is not None if stored is None else stored["warm"]
        self.state = (
            EvolutionState() if stored is None else EvolutionState.restored(stored["state"])
        )
        if stored is None and cloud is not None:
            self.state.origin = origin_of(problem, cloud)
        if stored is not None:
            flow = restored_flow(stored["flow"], problem.flow_context)
        self._take(self._new_flow() if flow is None else flow.to(problem.device, problem.dtype))
        self.stepper = Stepper(problem, self.flow)
        self.optimizer = TDVP(self.stepper)
        if stored is None:
            self._begin()
        else:
            self._restore(stored)

    def _new_flow(self) -> Density:
        problem, state = self.problem, self.state
        origin: Start | None
        if state.origin is not None:
            centre, *root = torch.tensor(state.origin, dtype=torch.float64, device=CPU)
            origin, place = origin_near(problem, centre, *root), problem.observed(centre).tolist()
            state.shortcut = f"the run moved to a phase near {shown_place(place)}"
        elif (origin := broad_origin(problem)) is not None:
            state.shortcut = "the run began from a cloud around the point"
        elif problem.own_dynamics.limit:
            state.shortcut = "the run went straight to the protocol's limit"
        return starting_flow(problem, None, _WIDENING**state.widenings, origin, self.shares)

    def _take(self, flow: Density) -> None:
        self.flow, self.path = flow, Path()
        self.goals, self.clouds = Goals.of(self.problem, flow), MomentClouds(self.problem, flow)
        self.settling, self.closing, self.averaging = Settling(), Closing(), Averaging()

    def _begin(self) -> None:
        horizon, flow = self.problem.horizon, self.flow
        self.path.append(0.0, flow.vector(), 0.0)
        if self.state.origin is not None and 0 < horizon.constant_from < math.inf:
            # The phase exists only once the protocol is at rest.
            self.path.append(horizon.constant_from, flow.vector(), 0.0, True)
            self.optimizer.load_state_dict(
                self.optimizer.step_state() | {"t": horizon.constant_from}
            )
        if horizon.is_steady:
            # In one or two dimensions a shape costs less than the trial would.
            is_held = flow.has_exact_fisher and flow.dim > 2 and horizon.is_constant_after(0.0)
        else:
            is_held = gaussian_may_serve(self.problem, flow)
        self.state.may_grow = not is_held
        if cause := road.cause_to_skip_the_flow(self.problem, flow):
            self.end_with(Ending.LOST, cause)
        if horizon.never_repeats:
            logger.warning(
                "the protocol never comes to rest, so the SCGF will be a slow late average. If it "
                "repeats, declare its period: Generator(..., cycle=...)"
            )

    def begin_again(self, **changes: Any) -> None:
        """From t = 0, with these changes to what the state keeps."""
        kept = {name: getattr(self.state, name) for name in ("widenings", "origin")}
        self.state, self.warm = EvolutionState(**kept | changes), False
        self._take(self._new_flow())
        # The optimizer stays the same object, since a Trainer may have wrapped it.
        self.stepper.take(self.flow)
        self.optimizer.load_state_dict(TDVP(self.stepper).step_state())
        self._begin()

    @property
    def ending(self) -> Ending | None:
        return self.state.ending

    @property
    def status(self) -> str:
        t, end = self.optimizer.t, self.problem.horizon.end
        if end is None:
            return f"to a steady state: t = {t:.4g}, ψ = {self.state.rate:.6g}"
        return f"{t / end:.0%}: t = {t:.4g}, ln Z = {self.optimizer.log_z:.6g}"

    def end_with(self, ending: Ending, *doubts: str) -> None:
        self.state.ending = ending
        self.state.doubts += doubts

    @property
    def could_gain_from_a_shape(self) -> bool:
        state = self.state
        if state.may_grow or state.ending is not Ending.STATIONARY:
            return not state.may_grow and state.ending is Ending.HORIZON
        is_exact = (state.residual or 0.0) <= self.goals.residual * scale_of(state.rate)
        return not is_exact and not self.problem.horizon.is_reached(self.optimizer.t)

    def allow_shape(self) -> Progress:
        """ln Z needs the shape throughout, but the SCGF only from here on."""
        is_finite = not self.problem.horizon.is_steady
        if is_finite:
            self.begin_again()
        elif self.state.ending is Ending.STATIONARY:
            self.settling = Settling()
        self.state.ending, self.state.may_grow = None, True
        return Progress(began_again=is_finite)

    def held_guide(self) -> BackwardGuide:
        """The present density, held still."""
        t = just_after(self.optimizer.t)
        return BackwardGuide(self.flow, self.problem.operator, t, self.flow.vector())

    def cloud(self, snapshot: Snapshot) -> tuple[Tensor, Tensor]:
        return self.clouds(snapshot.theta, snapshot.final)

    def parameters(self) -> Tensor:
        return self.flow.vector()

    def advance(self, optimizer: Any = None) -> Progress:
        state, theta = self.state, self.flow.vector()
        t, log_z = self.optimizer.t, self.optimizer.log_z
        try:
            step = (optimizer or self.optimizer).step(policy=self._policy())
            if step.leapt:
                state.shortcut = state.shortcut or "the fixed point was solved for"
            if self.problem.reduction.first(step.spill > _SPILL * self.goals.tolerance):
                self.end_with(Ending.OUT_OF_RANGE)
                return Progress()
            self._record(step)
        except NumericalError as error:
            self.give_up(error)
            return Progress()
        values = {**asdict(step), "t": t, "log_z": log_z, "parameters": self.flow.size}
        del values["leapt"], values["spill"]
        return Progress([Snapshot(values, theta)])

    def _policy(self) -> Policy:
        is_watched = self.optimizer.t < max(self.problem.settings.save_times, default=0.0)
        # A side run begins next to its fixed point, where Newton's method is at home.
        is_near = self.warm and self.problem.is_side_run and self.flow.normalized
        may_use_newton = (is_near or self.settling.steps >= WAITING_STEPS) and not is_watched
        return Policy(self.state.may_grow, self.settling.relative_error, may_use_newton)

    def _record(self, step: Step) -> None:
        state = self.state
        state.steps, state.fallbacks = state.steps + 1, state.fallbacks + step.solver_fallbacks
        state.rate, state.residual = step.rate, step.residual
        ends = [piece.end for piece in self.problem.horizon.pieces(step.t)]
        stops = (*ends, *self.problem.settings.save_times)
        pinned = any(same_time(step.t, stop) for stop in stops)
        # The layer that a switch leaves at a boundary changes too abruptly for a thinned path.
        since = step.t - max((end for end in ends if end < step.t), default=0.0)
        pinned |= bool(self.flow.boundaries) and step.dt > since / 6
        self.path.append(step.t, self.flow.vector(), step.log_z, pinned)
        state.ending = self.problem.reduction.first(self._ending(step))
        if state.ending and state.ending is not Ending.PERIODIC:
            last = self._last_projection(step)
            state.rate, state.residual = last.rate, last.residual
        if not self.flow.normalized and (state.ending or state.steps % road.WALKER_STEPS == 0):
            self._check_balance(step)
        if state.ending is Ending.STATIONARY and self._rests_in_a_wrong_state(step):
            raise NumericalError(f"the residual is {step.residual:.2g} in the steady state")

    def _rests_in_a_wrong_state(self, step: Step) -> bool:
        """Walkers may lag on their way, but not where they end."""
        if self.flow.normalized or self.state.may_miss:
            return bool(self.state.missed_steps)
        return road.is_hopeless(self.problem, step, road.SETTLING_STEPS)

    def _last_projection(self, step: Step) -> Projection:
        """At the step's end. Its own rate and residual are those of its start."""
        return self.stepper.projector(self.flow.vector(), just_before(step.t), self.state.steps)

    def _check_balance(self, step: Step) -> None:
        problem, rate = self.problem, self._last_projection(step).rate
        guide = BackwardGuide(self.flow, problem.operator, just_before(step.t), self.flow.vector())
        if problem.reduction.first(is_unbalanced(guide, rate)):
            raise NumericalError(f"its samples do not gain at its own rate, {rate:.2g}")

    def _ending(self, step: Step) -> Ending | None:
        settings, horizon, steps = self.problem.settings, self.problem.horizon, self.state.steps
        has_fixed_count = settings.tdvp.dt is not None and settings.t_end is not None
        exhausted = steps >= settings.tdvp.max_steps and not has_fixed_count
        if self._widening() > _HOPELESS or self._is_blowing_up(step):
            raise NumericalError(f"the density spreads without limit by t = {step.t:.6g}")
        if self._has_lost_the_density(step):
            raise NumericalError(f"the residual is {step.residual:.2g} at t = {step.t:.6g}")
        if road.is_stuck(self.problem, self.path.times):
            raise NumericalError(f"its steps stay as short as {step.dt:.1e}")
        if horizon.is_steady:
            is_over = horizon.is_reached(step.t) or exhausted
            return self._steady_ending(step) or (Ending.UNSETTLED if is_over else None)
        if horizon.is_reached(step.t):
            return Ending.HORIZON
        if exhausted:
            raise OutOfSteps(f"tdvp.max_steps = {steps} reached only t = {step.t:.6g}")
        return None

    def _has_lost_the_density(self, step: Step) -> bool:
        """A flow that is held Gaussian, or that clones can correct, may miss by any residual."""
        state = self.state
        if state.may_miss or (self.flow.normalized and not state.may_grow):
            state.missed_steps = 0.0
            return False
        is_lost, state.missed_steps = road.has_lost_the_density(
            self.problem, self.flow, step, state.steps, state.missed_steps
        )
        return is_lost

    def _steady_ending(self, step: Step) -> Ending | None:
        is_constant = self.problem.horizon.is_constant_after(step.t - step.dt)
        if is_constant and self.settling.is_stationary(step, self.goals, self.flow):
            is_creeping = step.speed > (step.residual or math.inf)
            travels = is_creeping and is_travelling(self.problem, self.flow, self.path)
            if not self.problem.reduction.first(travels):
                return Ending.STATIONARY
        # A side run need not wait to see whether its walkers only jitter.
        is_near = self.warm and self.problem.is_side_run and not self.flow.normalized
        if is_near and step.speed <= (step.residual or 0.0):
            return Ending.STATIONARY
        if cycle := self.problem.horizon.cycle:
            return Ending.PERIODIC if self._has_closed(cycle, step) else None
        # Rates in two windows also agree when neither was long enough for anything to happen.
        last_break = max(self.problem.dynamics.breaks, default=0.0)
        has_moved = step.t > 4 * last_break and not 0 < self.settling.peak * step.t < 10
        may_average = has_moved and self.state.steps >= STEPS_BEFORE_AVERAGING[is_constant]
        if may_average and self.averaging.has_settled(self.path.times, self.path.log_z, self.goals):
            stationary_from = self.problem.horizon.stationary_from
            if math.isinf(stationary_from):
                return Ending.UNSETTLED
            return Ending.AVERAGED if step.t > 4 * stationary_from else None
        return None

    def _has_closed(self, cycle: float, step: Step) -> bool:
        """If so, the state's rate becomes the last cycle's."""
        if (growth := cycle_growth(self.path, cycle)) is None:
            return False
        rate, change = growth
        last = self._last_projection(step)
        allowed = max(self.goals.aim * scale_of(rate), (last.residual or 0.0) / 3) * cycle
        noise = 10 * self.goals.step(self.flow.has_exact_fisher) * self.flow.dim**0.5
        has_closed = self.closing.has_closed(
            last.norm(self.problem.like(change)), min(allowed, 0.01), noise
        )
        self.state.rate = rate if has_closed else self.state.rate
        return has_closed

    def _is_blowing_up(self, step: Step) -> bool:
        """Whether a Gaussian's width goes as (t* - t)^(-1/2), with t* well before the horizon."""
        problem, t_end = self.problem, self.problem.settings.t_end or math.inf
        is_sudden = step.speed * min(step.t, t_end - step.t) > 1e3 and step.rate > step.speed / 3
        is_wide = is_sudden and self._widening() > _RUNAWAY
        return (
            is_wide
            and problem.structure.keeps_gaussians
            and problem.horizon.is_constant_after(step.t)
        )

    def _widening(self) -> float:
        frame = self.flow.frame(self.flow.vector())
        widest = float(frame.log_scale.max()) if frame and frame.log_scale.numel() else 0.0
        return self.problem.reduction.first(widest)

    def give_up(self, error: NumericalError) -> None:
        self.end_with(*self.problem.reduction.first(self._diagnosis(error)))

    def _diagnosis(self, error: NumericalError) -> tuple[Ending, str]:
        if self._widening() > _RUNAWAY and self.state.rate > 0:
            return Ending.DIVERGES, (
                f"Z_t diverges near t = {self.optimizer.t:.6g}: the tilted density spreads without "
                f"limit ({error}). Try a shorter t_end, or a λ closer to zero"
            )
        if isinstance(error, OutOfSteps):
            return Ending.OUT_OF_STEPS, str(error)
        if isinstance(error, NotFinite) and self.flow.normalized:
            if place := self.held_guide().undefined_place():
                return Ending.FAILED, f"{error}: {not_finite_near(place)}"
            return Ending.FAILED, f"{error}. The plugin may not be finite there, or Z may diverge"
        return Ending.LOST, f"the flow cannot follow: {error}"

    def assessment(self) -> Assessment:
        state, horizon, findings = self.state, self.problem.horizon, Findings()
        assert state.ending is not None
        unknown = self.optimizer.log_z, scale_of(self.optimizer.log_z)
        if state.ending is Ending.LOST or state.ending.is_fatal:
            scgf = (state.rate, scale_of(state.rate)) if horizon.is_steady else None
            findings = Findings(unknown, scgf, unseen=0.0)
        elif self.warm or state.shortcut:
            # Such a path does not lead from the system's own start, and gives no ln Z.
            findings = Findings(unknown)
        cycle = horizon.cycle if state.ending is Ending.PERIODIC else None
        trajectory = Trajectory(self.problem, self.flow, self.path, state.rate, cycle)
        stationary = bool(state.ending is Ending.STATIONARY or cycle or findings.scgf)
        return Assessment(trajectory, stationary, findings, not state.ending.is_fatal)

    @property
    def _verdict(self) -> Verdict:
        return Verdict(self.problem, self.flow, self.path, self.state, self.warm)

    def verdict(self, findings: Findings | None) -> Outcome:
        assert findings is not None
        return self._verdict.final(findings)

    def cut_short(self, found: tuple[float, float] | None) -> Outcome:
        return self._verdict.cut_short(found)

    def history(self) -> Progress:
        path = self.path
        rates = np.gradient(path.log_z, path.times).tolist() if len(path.times) > 1 else [0.0]
        rows = zip(path.times, path.log_z, rates, path.thetas, strict=True)
        snapshots = [
            Snapshot(
                {"t": t, "log_z": log_z, "rate": rate}, self.flow.padded(self.problem.like(theta))
            )
            for t, log_z, rate, theta in rows
        ]
        return Progress(snapshots[:-1], began_again=True)

    def last_rows(self, outcome: Outcome) -> Progress:
        values = {
            "t": outcome.t_reached,
            "log_z": outcome.log_z,
            "rate": self.state.rate if outcome.scgf is None else outcome.scgf,
            "residual": self.state.residual,
            "correction": outcome.log_z - self.optimizer.log_z,
        }
        return Progress([Snapshot(values, self.flow.vector(), final=True)])

    @property
    def _limits(self) -> list[float | None]:
        return [self.problem.settings.t_end, self.problem.settings.tdvp.max_steps]

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {
            "optimizer": self.optimizer.step_state(),
            "state": self.state.stored(),
            "settling": asdict(self.settling),
            "closing": asdict(self.closing),
            "averaging": asdict(self.averaging),
            "warm": self.warm,
            "limits": self._limits,
        }

    def _restore(self, stored: dict[str, Any]) -> None:
        self.optimizer.load_state_dict(stored["optimizer"])
        self.path, self.averaging = Path.restored(stored["path"]), Averaging(**stored["averaging"])
        self.closing, self.settling = Closing(**stored["closing"]), Settling(**stored["settling"])
        has_time = not self.problem.horizon.is_reached(self.optimizer.t)
        # No higher limit changes these. The last two wait for the plan's next row.
        stays = (None, Ending.STATIONARY, Ending.PERIODIC, Ending.OUT_OF_RANGE, Ending.BUDGET_SPENT)
        if self._limits != stored["limits"] and has_time and self.state.ending not in stays:
            self.state.ending, self.state.doubts, self.was_extended = None, [], True
