"""A whole TDVP run: evolve to the horizon or the steady state, then assess the result."""

import logging
import math
from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor

from ..accuracy.assessment import Assessment, Findings
from ..accuracy.clouds import MomentClouds
from ..accuracy.divergence import evident_divergence, undefined_place
from ..accuracy.goals import Goals, scale_of
from ..accuracy.guide import Guide, Trajectory
from ..accuracy.left import gaussian_may_serve
from ..accuracy.path import Path
from ..accuracy.probes import Sighting
from ..engine import Engine, Outcome, Progress, Snapshot
from ..errors import NumericalError, not_finite_near
from ..flows.building import flow_state, restored_flow
from ..flows.density import Density
from ..problem import Problem
from ..sampling import CPU
from ..systems.initial import Start
from ..systems.protocol import just_after, just_before, same_time
from .optimizer import TDVP
from .start import broad_origin, origin_near, starting_flow
from .steady import (
    STEPS_BEFORE_AVERAGING,
    WAITING_STEPS,
    Averaging,
    Closing,
    Settling,
    cycle_growth,
)
from .stepper import Policy, Step, Stepper, is_hopeless
from .verdict import RunState, Verdict

# ln of the growth in width, beyond which a failing run is taken to be a diverging one.
_RUNAWAY = 4.0
_HOPELESS = 40.0
# The share of the tolerance that a flow's range may leave out, and the factor by which it widens.
_SPILL, _WIDENING = 0.01, 2.0
_MAX_WIDENINGS, _MAX_MOVES = 4, 3
_GAUSSIAN_STEPS, _WALKER_STEPS = 150, 10
logger = logging.getLogger(__name__)


class Evolution(Engine):
    def __init__(
        self, problem: Problem, state: dict[str, Any] | None = None, flow: Density | None = None
    ) -> None:
        """`state` resumes a run. `flow` starts a steady one from another's final density."""
        super().__init__(problem)
        self.warm = flow is not None if state is None else state["warm"]
        self.state = RunState() if state is None else RunState(**state["state"])
        if state is not None:
            flow = restored_flow(state["flow"], problem.flow_context)
        self._take(self._new_flow() if flow is None else flow.to(problem.device, problem.dtype))
        self.stepper = Stepper(problem, self.flow)
        self.optimizer = TDVP(self.stepper)
        if state is None:
            self._begin()
        else:
            self._restore(state)

    def _new_flow(self) -> Density:
        problem, state = self.problem, self.state
        origin: Start | None
        if state.origin is not None:
            origin = origin_near(
                problem, *torch.tensor(state.origin, dtype=torch.float64, device=CPU)
            )
            place = Sighting(cause="{}", x=torch.tensor(state.origin[0], device=CPU))
            state.shortcut = f"the run moved to a state near {place.describe(problem)}"
        elif (origin := broad_origin(problem)) is not None:
            state.shortcut = "the run began from a cloud around the point"
        return starting_flow(problem, widening=_WIDENING**state.widenings, origin=origin)

    def _take(self, flow: Density) -> None:
        self.flow = flow
        self.goals, self.clouds = Goals.of(self.problem, flow), MomentClouds(self.problem, flow)
        self.settling, self.closing, self.averaging = Settling(), Closing(), Averaging()
        self.path = Path()
        self.assessment: Assessment | None = None

    @torch.no_grad()
    def _begin(self) -> None:
        problem, state, steady = self.problem, self.state, self.problem.settings.steady
        self.path.append(0.0, self.flow.vector(), 0.0)
        # In one or two dimensions a shape costs less than the trial would.
        tries_gaussian = steady and self.flow.has_exact_fisher and self.flow.dim > 2
        state.may_grow = not (tries_gaussian and problem.is_autonomous_after(0.0))
        if not steady:
            state.may_grow = not gaussian_may_serve(problem, self.flow)
        if steady and not problem.is_autonomous_after(1e300) and problem.cycle is None:
            logger.warning(
                "the protocol never comes to rest, so the SCGF will be a slow late average. If it "
                "repeats, declare its period: Generator(..., cycle=...)"
            )
        doubt = (
            evident_divergence(self._guide(0.0), steady)
            if problem.is_autonomous_after(0.0)
            else None
        )
        if doubt := problem.reduction.first(doubt):
            state.ending, state.doubts = "failed", [doubt]

    def _guide(self, t: float) -> Guide:
        return Guide(self.flow, self.problem.operator, just_after(t), self.flow.vector(), None, 0.0)

    def _begin_again(self, **changes: Any) -> Progress:
        kept = {
            name: getattr(self.state, name) for name in ("widenings", "moves", "origin", "former")
        }
        self.state, self.warm = RunState(**kept | changes), False
        self._take(self._new_flow())
        # The optimizer stays the same object, since a Trainer may have wrapped it.
        self.stepper.take(self.flow)
        self.optimizer.load_state_dict(TDVP(self.stepper).step_state())
        self._begin()
        return Progress(began_again=True)

    @property
    def _limits(self) -> list[float | None]:
        return [self.problem.settings.t_end, self.problem.settings.tdvp.max_steps]

    @property
    def activity(self) -> str:
        return "error bar" if self.state.ending else "evolving"

    def cloud(self, snapshot: Snapshot) -> tuple[Tensor, Tensor]:
        return self.clouds(snapshot.theta, snapshot.final)

    def parameters(self) -> Tensor:
        return self.flow.vector()

    @torch.no_grad()
    def advance(self, optimizer: Any = None) -> Progress:
        if not self.state.ending:
            return self._evolve(optimizer or self.optimizer)
        if not self._assessment().findings.done:
            self._assessment().advance()
            return Progress()
        findings, state = self._assessment().findings, self.state
        can_move = self.flow.takes_an_origin and state.moves < _MAX_MOVES
        if findings.place is not None and self.problem.settings.steady and can_move:
            widths = self._assessment().trajectory.steady_guide.bulk[1].tolist()
            widths = self.problem.reduction.first(widths)
            former = max(filter(None, (findings.scgf, state.former)), default=None)
            moves = state.moves + 1
            return self._begin_again(origin=[findings.place, widths], moves=moves, former=former)
        return self._end_with(self._verdict.final(findings))

    def so_far(self) -> tuple[float, float] | None:
        """A late average's assessment is of ln Z, which is not what was asked for."""
        assessment = self.assessment
        is_asked = assessment is not None and assessment.stationary == self.problem.settings.steady
        return assessment.so_far() if assessment and is_asked else None

    def trajectory(self) -> Trajectory | None:
        return self._assessment().trajectory if self.state.has_arrived else None

    @property
    def is_in_doubt(self) -> bool:
        """Once it has ended: whether its error bar itself may be wrong."""
        findings = self._assessment().findings
        is_suspect = bool(findings.doubts) and not findings.by_cloning
        return is_suspect or self.state.ending in ("failed", "unsettled")

    def cut_short(self) -> Progress:
        return self._end_with(self._verdict.cut_short(self.so_far()))

    @property
    def _verdict(self) -> Verdict:
        return Verdict(self.problem, self.flow, self.path, self.state, self.warm)

    def _end_with(self, outcome: Outcome) -> Progress:
        self.outcome = outcome = self.problem.reduction.first(outcome)
        values = {
            "t": outcome.t_reached,
            "log_z": outcome.log_z,
            "rate": self.state.rate if outcome.scgf is None else outcome.scgf,
            "residual": self.state.residual,
            "correction": outcome.log_z - self.optimizer.log_z,
        }
        return Progress([Snapshot(values, self.flow.vector(), final=True)])

    def _evolve(self, optimizer: TDVP) -> Progress:
        state, theta = self.state, self.flow.vector()
        t, log_z = self.optimizer.t, self.optimizer.log_z
        try:
            is_watched = t < max(self.problem.settings.save_times, default=0.0)
            # A side run begins next to its fixed point, where Newton's method is at home.
            is_near = self.warm and self.problem.is_side_run and self.flow.normalized
            may_leap = (is_near or self.settling.steps >= WAITING_STEPS) and not is_watched
            step = optimizer.step(
                policy=Policy(state.may_grow, self.settling.relative_error, may_leap)
            )
            if step.leapt:
                state.shortcut = state.shortcut or "the fixed point was solved for"
            if step.spill > _SPILL * self.goals.tolerance:
                if state.widenings < _MAX_WIDENINGS:
                    return self._begin_again(widenings=state.widenings + 1)
                raise NumericalError(f"the density spreads without limit by t = {step.t:.6g}")
            state.steps, state.fallbacks = state.steps + 1, state.fallbacks + step.solver_fallbacks
            state.rate, state.residual = step.rate, step.residual
            ends = [piece.end for piece in self.problem.pieces(step.t)]
            stops = (*ends, *self.problem.settings.save_times)
            pinned = any(same_time(step.t, stop) for stop in stops)
            # The layer that a switch leaves at a face changes too abruptly for a thinned path.
            since = step.t - max((end for end in ends if end < step.t), default=0.0)
            pinned |= bool(self.flow.faces) and step.dt > since / 6
            self.path.append(step.t, self.flow.vector(), step.log_z, pinned)
            state.ending = self.problem.reduction.first(self._ending(step))
            if state.ending and state.ending != "periodic":
                last = self.stepper.projector(self.flow.vector(), just_before(step.t), state.steps)
                state.rate, state.residual = last.rate, last.residual
            if self._needs_a_shape_throughout():
                progress = self._begin_again()
                self.state.may_grow = True
                return progress
            self._reconsider_growth()
        except NumericalError as error:
            state.ending, doubt = self.problem.reduction.first(self._diagnosis(error))
            state.doubts.append(doubt)
            return Progress()
        values = {**asdict(step), "t": t, "log_z": log_z, "parameters": self.flow.size}
        del values["leapt"], values["spill"]
        return Progress([Snapshot(values, theta)])

    def _needs_a_shape_throughout(self) -> bool:
        """Whether a finite run has tried its Gaussian in vain."""
        state = self.state
        if state.may_grow or self.problem.settings.steady:
            return False
        if state.ending:
            return not self._assessment().is_steered()
        return state.steps >= _GAUSSIAN_STEPS

    def _reconsider_growth(self) -> None:
        """A steady run tries its Gaussian first, and grows only if that leaves the SCGF unsure."""
        state = self.state
        is_trying = not state.may_grow and self.problem.settings.steady
        if not is_trying or (not state.ending and state.steps < _GAUSSIAN_STEPS):
            return
        state.may_grow = True
        is_exact = (state.residual or 0.0) <= self.goals.residual * scale_of(state.rate)
        t_end = self.problem.settings.t_end
        has_time = t_end is None or self.optimizer.t < t_end
        if (
            state.ending == "stationary"
            and not is_exact
            and has_time
            and not self._assessment().is_steered()
        ):
            state.ending, self.assessment, self.settling = "", None, Settling()

    def _ending(self, step: Step) -> str:
        settings, steps = self.problem.settings, self.state.steps
        at_horizon = settings.t_end is not None and step.t >= settings.t_end
        has_fixed_count = settings.tdvp.dt is not None and settings.t_end is not None
        exhausted = steps >= settings.tdvp.max_steps and not has_fixed_count
        if self._widening() > _HOPELESS or self._is_blowing_up(step):
            raise NumericalError(f"the density spreads without limit by t = {step.t:.6g}")
        # Walkers that have lost the density never find it again.
        has_walked = not self.flow.normalized and steps >= _WALKER_STEPS
        if has_walked and is_hopeless(step, steps, self.problem):
            raise NumericalError(f"the residual is {step.residual:.2g} at t = {step.t:.6g}")
        if not settings.steady:
            if exhausted and not at_horizon:
                raise NumericalError(f"tdvp.max_steps = {steps} reached only t = {step.t:.6g}")
            return "horizon" if at_horizon else ""
        autonomous = self.problem.is_autonomous_after(step.t - step.dt)
        last_break = max(self.problem.dynamics.breaks, default=0.0)
        if autonomous and self.settling.is_stationary(step, self.goals, self.flow):
            return "stationary"
        # A side run need not wait to see whether its walkers only jitter.
        is_hasty = self.warm and self.problem.is_side_run and not self.flow.normalized
        if is_hasty and step.speed <= (step.residual or 0.0):
            return "stationary"
        if cycle := self.problem.cycle:
            return (
                "periodic"
                if self._has_closed(cycle, step)
                else "unsettled" * (at_horizon or exhausted)
            )
        # Rates in two windows also agree when neither was long enough for anything to happen.
        has_moved = step.t > 4 * last_break and not 0 < self.settling.peak * step.t < 10
        may_average = has_moved and steps >= STEPS_BEFORE_AVERAGING[autonomous]
        if may_average and self.averaging.has_settled(self.path.times, self.path.log_z, self.goals):
            return "averaged"
        return "unsettled" if at_horizon or exhausted else ""

    def _has_closed(self, cycle: float, step: Step) -> bool:
        """If so, the state's rate becomes the last cycle's."""
        if (growth := cycle_growth(self.path, cycle)) is None:
            return False
        rate, change = growth
        last = self.stepper.projector(self.flow.vector(), just_before(step.t), self.state.steps)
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
        return is_wide and problem.keeps_gaussians and problem.is_autonomous_after(step.t)

    def _widening(self) -> float:
        frame = self.flow.frame(self.flow.vector())
        widest = float(frame.log_scale.max()) if frame and frame.log_scale.numel() else 0.0
        return self.problem.reduction.first(widest)

    def _diagnosis(self, error: NumericalError) -> tuple[str, str]:
        """The ending, and its cause."""
        if self._widening() > _RUNAWAY and self.state.rate > 0:
            return "failed", (
                f"Z_t diverges near t = {self.optimizer.t:.6g}: the tilted density spreads without "
                f"limit ({error}). Try a shorter t_end, or a λ closer to zero"
            )
        if "tdvp.max_steps" in str(error):
            return "failed", f"{error}. Resume with a larger one"
        if "not finite" in str(error) and self.flow.normalized:
            if place := undefined_place(self._guide(self.optimizer.t)):
                return "failed", f"{error}: {not_finite_near(place)}"
            return "failed", f"{error}. The plugin may not be finite there, or Z may diverge"
        return "lost", f"the flow cannot follow: {error}"

    def _assessment(self) -> Assessment:
        if self.assessment is None:
            state, steady, findings = self.state, self.problem.settings.steady, Findings()
            unknown = self.optimizer.log_z, scale_of(self.optimizer.log_z)
            if state.ending in ("lost", "failed"):
                scgf = (state.rate, scale_of(state.rate)) if steady else None
                findings = Findings(unknown, scgf, unseen=0.0, done=state.ending == "failed")
            elif self.warm or state.shortcut:
                # Such a path does not lead from the system's own start, and gives no ln Z.
                findings = Findings(unknown)
            cycle = self.problem.cycle if state.ending == "periodic" else None
            trajectory = Trajectory(self.problem, self.flow, self.path, state.rate, cycle)
            stationary = state.ending in ("stationary", "periodic") or findings.scgf is not None
            # Clones from the system's start would not reach the state that the run moved to.
            self.assessment = Assessment(trajectory, stationary, findings, state.origin is None)
        return self.assessment

    def state_dict(self) -> dict[str, Any]:
        assessment = None if self.assessment is None else self.assessment.state_dict()
        return {
            "flow": flow_state(self.flow),
            "path": self.path.state_dict(),
            "optimizer": self.optimizer.step_state(),
            "state": asdict(self.state),
            "settling": asdict(self.settling),
            "closing": asdict(self.closing),
            "averaging": asdict(self.averaging),
            "assessment": assessment,
            "warm": self.warm,
            "limits": self._limits,
        }

    def _restore(self, state: dict[str, Any]) -> None:
        self.optimizer.load_state_dict(state["optimizer"])
        self.path, self.averaging = Path.restored(state["path"]), Averaging(**state["averaging"])
        self.closing, self.settling = Closing(**state["closing"]), Settling(**state["settling"])
        t_end = self.problem.settings.t_end
        may_go_on = self._limits != state["limits"] and (t_end is None or self.optimizer.t < t_end)
        if may_go_on and self.state.ending not in ("stationary", "periodic"):
            self.state.ending, self.state.doubts = "", []
        elif state["assessment"] is not None:
            self._assessment().load_state_dict(state["assessment"])
