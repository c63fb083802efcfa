"""A whole TDVP run: evolve to the horizon or the steady state, then assess the result."""

import math
import sys
from dataclasses import asdict, dataclass, field
from typing import Any

import torch
from torch import Tensor

from ..accuracy.assessment import Assessment, Findings
from ..accuracy.calibration import AVERAGED_CORRECTION
from ..accuracy.clouds import MomentClouds
from ..accuracy.goals import Goals, scale_of
from ..accuracy.guide import Trajectory
from ..accuracy.path import Path
from ..engine import Engine, Outcome, Progress, Snapshot, tolerance_doubts
from ..errors import NumericalError
from ..flows.building import flow_state, restored_flow
from ..flows.density import Density
from ..problem import Problem
from ..systems.protocol import just_before, same_time
from .optimizer import TDVP
from .start import starting_flow
from .steady import STEPS_BEFORE_AVERAGING, Averaging, Settling, averaged_rate
from .stepper import Policy, Step, Stepper, is_hopeless

# ln of the growth in width, beyond which a failing run is taken to be a diverging one.
_RUNAWAY = 5.0
_HOPELESS = 40.0
# A density that has not settled after this many steps circulates, or relaxes on many time scales.
_WAITING_STEPS = 100
_GAUSSIAN_STEPS, _WALKER_STEPS = 150, 10


@dataclass
class _State:
    """`ending` is "", "horizon", "stationary", "averaged", "unsettled", "lost" or "failed".

    A flow that is lost leaves the answer to plain cloning. Nothing mends a run that failed.
    """

    ending: str = ""
    steps: int = 0
    rate: float = 0.0
    residual: float | None = None
    fallbacks: int = 0
    doubts: list[str] = field(default_factory=list)
    may_grow: bool = True
    has_leapt: bool = False


class Evolution(Engine):
    def __init__(
        self, problem: Problem, state: dict[str, Any] | None = None, flow: Density | None = None
    ) -> None:
        """`state` resumes a run. `flow` starts a steady one from another's final density."""
        super().__init__(problem)
        settings = problem.settings
        if state is not None:
            flow = restored_flow(state["flow"], problem.flow_context)
        self.warm = flow is not None if state is None else state["warm"]
        self.flow = (
            starting_flow(problem) if flow is None else flow.to(problem.device, problem.dtype)
        )
        self.stepper = Stepper(problem, self.flow)
        self.optimizer = TDVP(self.stepper)
        self.goals = Goals.of(problem, self.flow)
        self.clouds = MomentClouds(problem, self.flow)
        self.state, self.path = _State(), Path()
        self.settling, self.averaging = Settling(), Averaging()
        self.assessment: Assessment | None = None
        if state is None:
            self.path.append(0.0, self.flow.vector(), 0.0)
            # In one or two dimensions a shape costs less than the trial would.
            tries_gaussian = settings.steady and self.flow.has_exact_fisher and self.flow.dim > 2
            self.state.may_grow = not (tries_gaussian and problem.is_autonomous_after(0.0))
        else:
            self._restore(state)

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
        self.outcome = outcome = self._conclude()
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
            may_leap = self.settling.steps >= _WAITING_STEPS
            step = optimizer.step(
                policy=Policy(state.may_grow, self.settling.relative_error, may_leap)
            )
            state.has_leapt |= step.leapt
            state.steps, state.fallbacks = state.steps + 1, state.fallbacks + step.solver_fallbacks
            state.rate, state.residual = step.rate, step.residual
            ends = [piece.end for piece in self.problem.pieces(step.t)]
            stops = (*ends, *self.problem.settings.save_times)
            pinned = any(same_time(step.t, stop) for stop in stops)
            self.path.append(step.t, self.flow.vector(), step.log_z, pinned)
            state.ending = self._ending(step)
            if state.ending:
                last = self.stepper.projector(self.flow.vector(), just_before(step.t), state.steps)
                state.rate, state.residual = last.rate, last.residual
            self._reconsider_growth()
        except NumericalError as error:
            state.ending, doubt = self._diagnosis(error)
            state.doubts.append(doubt)
            return Progress()
        values = {**asdict(step), "t": t, "log_z": log_z, "parameters": self.flow.size}
        del values["leapt"]
        return Progress([Snapshot(values, theta)])

    def _reconsider_growth(self) -> None:
        """A steady run tries its Gaussian first, and grows only if that leaves the SCGF unsure."""
        state = self.state
        if state.may_grow or (not state.ending and state.steps < _GAUSSIAN_STEPS):
            return
        state.may_grow = True
        is_exact = (state.residual or 0.0) <= self.goals.residual * scale_of(state.rate)
        t_end = self.problem.settings.t_end
        has_time = t_end is None or self.optimizer.t < t_end
        if (
            state.ending == "stationary"
            and not is_exact
            and has_time
            and self._assessment().choose_estimator() != "two_sided"
        ):
            state.ending, self.assessment, self.settling = "", None, Settling()

    def _ending(self, step: Step) -> str:
        settings, steps = self.problem.settings, self.state.steps
        at_horizon = settings.t_end is not None and step.t >= settings.t_end
        has_fixed_count = settings.tdvp.dt is not None and settings.t_end is not None
        exhausted = steps >= settings.tdvp.max_steps and not has_fixed_count
        if self._widening() > _HOPELESS:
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
        # Rates in two windows also agree when neither was long enough for anything to happen.
        has_moved = step.t > 4 * last_break and not 0 < self.settling.peak * step.t < 10
        may_average = has_moved and steps >= STEPS_BEFORE_AVERAGING[autonomous]
        if may_average and self.averaging.has_settled(self.path.times, self.path.log_z, self.goals):
            return "averaged"
        return "unsettled" if at_horizon or exhausted else ""

    def _widening(self) -> float:
        frame = self.flow.frame(self.flow.vector())
        return float(frame.log_scale.max()) if frame and frame.log_scale.numel() else 0.0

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
            return "failed", f"{error}. The plugin may not be finite there, or Z may diverge"
        return "lost", f"the flow cannot follow: {error}"

    def _assessment(self) -> Assessment:
        if self.assessment is None:
            state, steady, findings = self.state, self.problem.settings.steady, Findings()
            unknown = self.optimizer.log_z, scale_of(self.optimizer.log_z)
            if state.ending in ("lost", "failed"):
                scgf = (state.rate, scale_of(state.rate)) if steady else None
                findings = Findings(unknown, scgf, unseen=0.0, done=state.ending == "failed")
            elif self.warm or state.has_leapt:
                # Such a path does not lead from the system's own start, and gives no ln Z.
                findings = Findings(unknown)
            trajectory = Trajectory(self.problem, self.flow, self.path, state.rate)
            stationary = state.ending == "stationary" or findings.scgf is not None
            self.assessment = Assessment(trajectory, stationary, findings)
        return self.assessment

    def _conclude(self) -> Outcome:
        settings, state, t = self.problem.settings, self.state, self.optimizer.t
        findings = self._assessment().findings
        assert findings.log_z is not None
        doubts = state.doubts + findings.doubts
        scgf = self._scgf(findings) if settings.steady else None
        if state.ending == "unsettled":
            doubts.append(
                f"No steady state came by t = {t:.6g}, and the SCGF is only the "
                "growth rate's late average. Try a larger t_end or tdvp.max_steps"
            )
        elif not state.doubts and not findings.by_cloning:
            name, answer = ("ln Z", findings.log_z) if scgf is None else ("the SCGF", scgf)
            doubts += tolerance_doubts(name, *answer, settings.tolerance, self._advice(findings))
        details = {"steps": state.steps, "parameters": self.flow.size}
        return Outcome(
            settings.t_end or t if findings.by_cloning and scgf is None else t,
            *findings.log_z,
            scgf=None if scgf is None else scgf[0],
            scgf_error=None if scgf is None else scgf[1],
            doubts=tuple(doubts),
            notes=(*self._notes(), *findings.notes),
            details=details | {"flow_log_z": self.optimizer.log_z},
        )

    def _advice(self, findings: Findings) -> str:
        """For a result that missed its tolerance."""
        limit = self.problem.settings.flow.max_parameters
        sizes = [size for size, _ in self.flow.larger(sys.maxsize) if size > limit]
        if findings.largest_error in ("start's samples", "start's tails"):
            return "Most of it comes from the start: give more samples, or its density"
        if findings.doubts:
            return "See the cause above"
        if sizes:
            return f"The flow is at its limit: try flow.max_parameters {min(sizes)} or more"
        if findings.largest_error in ("flow's normalisation", "particles' noise"):
            return "Most of it is sampling noise: a smaller tolerance buys more samples"
        return "The flow cannot follow more closely. A λ closer to zero is easier"

    def _scgf(self, findings: Findings) -> tuple[float, float]:
        if findings.scgf is not None:
            return findings.scgf
        average, change = averaged_rate(self.path.times, self.path.log_z)
        if self.state.ending == "unsettled":
            return average, max(change, scale_of(average))
        assert findings.log_z is not None
        corrected, error = findings.log_z
        bias = 0.0 if self.warm else abs(corrected - self.optimizer.log_z) + error
        unfollowed = AVERAGED_CORRECTION * bias / self.optimizer.t + (self.state.residual or 0.0)
        return average, math.hypot(change, unfollowed)

    def _notes(self) -> tuple[str, ...]:
        state = self.state
        notes = {
            f"{state.fallbacks} solves fell back to an eigenvalue cut-off": state.fallbacks > 0,
            "this run began from a neighbour's density, so only its SCGF has a meaning": self.warm,
            "the fixed point was solved for, so only the SCGF has a meaning": state.has_leapt,
            f"structure found: {self.problem.interactions}": not self.flow.normalized,
            "the density keeps moving, so the SCGF is a late average": state.ending == "averaged",
        }
        return tuple(note for note, applies in notes.items() if applies)

    def state_dict(self) -> dict[str, Any]:
        assessment = None if self.assessment is None else self.assessment.state_dict()
        return {
            "flow": flow_state(self.flow),
            "path": self.path.state_dict(),
            "optimizer": self.optimizer.state_dict(),
            "state": asdict(self.state),
            "settling": asdict(self.settling),
            "averaging": asdict(self.averaging),
            "assessment": assessment,
            "warm": self.warm,
            "limits": self._limits,
        }

    def _restore(self, state: dict[str, Any]) -> None:
        self.optimizer.load_state_dict(state["optimizer"])
        self.path, self.averaging = Path.restored(state["path"]), Averaging(**state["averaging"])
        self.state, self.settling = _State(**state["state"]), Settling(**state["settling"])
        t_end = self.problem.settings.t_end
        may_go_on = self._limits != state["limits"] and (t_end is None or self.optimizer.t < t_end)
        if may_go_on and self.state.ending != "stationary":
            self.state.ending, self.state.doubts = "", []
        elif state["assessment"] is not None:
            self._assessment().load_state_dict(state["assessment"])
