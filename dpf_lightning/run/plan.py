"""What a run does next, for every method. `road` has the reasons for which it leaves a flow."""

from .. import road
from ..measure.estimator import START_BIASES
from ..measure.estimators import first_suited
from ..solvers.endings import Ending
from ..solvers.tdvp.evolution import Evolution
from ..solvers.tdvp.sharing import has_choice
from .attempts.bound import BoundGap, BoundNoise
from .attempts.cumulants import Cumulants
from .attempts.density_error import DensityError
from .attempts.error_bar import CorrectLogZ, CorrectSCGF, Normalize
from .attempts.flow import Evolve, Grow, SharingTrial, Train, Unshare, Widen
from .attempts.moving import Follow, Move
from .attempts.rewards import RareRewards
from .attempts.searching import Climb, Judge
from .attempts.steer import Steer
from .attempts.steering import SteeringTrial
from .state import Attempt, Run


def whole_run(run: Run) -> type[Attempt] | None:
    """Search, carry a density to its end, measure, and turn to whatever has done better."""
    if attempt := to_the_end(run):
        return attempt
    if run.settings.method == "bound":
        attempt = run.first_new(BoundNoise, BoundGap)
    else:
        attempt = _before_measuring(run) or _measuring(run) or _after_measuring(run)
    return attempt or (run.first_new(Cumulants) if run.settings.cumulants else None)


def to_the_end(run: Run) -> type[Attempt] | None:
    """Evolve or train a flow, or learn a left function. This part needs no error bar."""
    solver, settings, problem = run.solver, run.settings, run.problem
    if solver.shares is False and not solver.flow.normalized:
        return Unshare
    if solver.ending is not None:
        return Widen if solver.ending is Ending.OUT_OF_RANGE else None
    is_sequential = isinstance(solver, Evolution)
    # An evolution is its own trial.
    if solver.shares is None and has_choice(problem) and not is_sequential:
        return SharingTrial
    if len(solver.path.times) == 1 and not run.leads:
        if not (settings.is_global or problem.is_side_run) and run.first_new(Climb):
            return Climb
        may_follow = problem.may_be_steered and not settings.steady and run.first_new(Follow)
        if may_follow and run.survey.leads:
            return Follow
    return Evolve if is_sequential else Train


def _before_measuring(run: Run) -> type[Attempt] | None:
    """A Gaussian must show that it serves, and the answer that it lies in the best phase."""
    solver, assessment = run.solver, run.assessment
    findings, trajectory = assessment.findings, assessment.trajectory
    if solver.ending is Ending.BUDGET_SPENT:
        return Grow
    is_open = assessment.answer is None and findings.estimator is None
    if (
        is_open
        and run.first_new(SteeringTrial)
        and first_suited(trajectory, assessment.stationary, True)
    ):
        return SteeringTrial
    if solver.could_gain_from_a_shape and not findings.is_steered:
        return Grow
    # A steady run that was sent to a phase, or that begins beside a judged one, stays there.
    is_placed = run.settings.steady and (run.moves or (solver.warm and run.problem.is_side_run))
    is_unjudged = run.rivals is None and findings.unseen is None and not is_placed
    return Judge if is_unjudged and run.has_arrived else None


def _measuring(run: Run) -> type[Attempt] | None:
    assessment, findings = run.assessment, run.assessment.findings
    if assessment.stationary and not assessment.answer:
        return CorrectSCGF
    if findings.log_z is None:
        has_mass = run.solver.flow.normalized or findings.normalization
        return CorrectLogZ if has_mass or assessment.has_lost_scgf else Normalize
    rests_on_a_density = run.problem.untilted and run.settings.lam and run.has_arrived
    is_corrected = "density_error" in run.addendum.details
    return DensityError if rests_on_a_density and not is_corrected else None


def _after_measuring(run: Run) -> type[Attempt] | None:
    """Go to a better phase, allow for rare rewards, and try clones if the flow falls short."""
    findings = run.assessment.findings
    if not run.done & {Move.name, RareRewards.name, Steer.name}:
        run.reopen_rivals()
        if run.can_move:
            return Move
    if findings.unseen is None:
        return RareRewards
    if not (run.assessment.clones_may_serve and run.first_new(Steer)):
        return None
    # Clones are blind to what is in doubt, and no better than the start that they draw on.
    is_beyond_them = findings.doubts or findings.largest_error in START_BIASES
    is_stopped = run.solver.ending is Ending.UNSETTLED and run.problem.horizon.is_reached(
        run.solver.path.times[-1]
    )
    if is_beyond_them or is_stopped or run.misses_a_rival:
        return None
    return Steer if road.is_worth_trying_clones(run.problem, run.own_verdict().answer) else None
