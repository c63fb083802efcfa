"""What a run does, for every method. docs/architecture.md shows the same table.

To add an attempt, subclass `Attempt` in a file of attempts/, and give it a row here.
"""

import math

from ..accuracy.goals import scale_of
from ..measure.estimator import START_BIASES
from ..measure.estimators import first_suited
from ..solvers.endings import Ending
from ..solvers.tdvp.evolution import Evolution
from ..solvers.tdvp.sharing import has_choice
from .attempts.bound import BoundGap, BoundNoise
from .attempts.cumulants import Cumulants
from .attempts.density_error import DensityError
from .attempts.error_bar import CorrectLogZ, CorrectSCGF, Normalize
from .attempts.flow import Evolve, SharingTrial, Train
from .attempts.moving import Follow, Move
from .attempts.restarts import Grow, Unshare, Widen
from .attempts.rewards import RareRewards
from .attempts.searching import Climb, Judge
from .attempts.steer import Steer
from .attempts.steering import SteeringTrial
from .state import Row, Run


def _could_couple_all_pairs(run: Run) -> bool:
    """An evolution is its own trial."""
    is_open = run.solver.shares is None and run.solver.ending is None
    return is_open and has_choice(run.problem) and not isinstance(run.solver, Evolution)


def _sharing_failed(run: Run) -> bool:
    return run.solver.shares is False and not run.solver.flow.normalized


def _is_sequential(run: Run) -> bool:
    return isinstance(run.solver, Evolution) and run.solver.ending is None


def _is_new(run: Run) -> bool:
    return run.solver.ending is None and len(run.solver.path.times) == 1


def _is_about_to_begin(run: Run) -> bool:
    return _is_new(run) and not (run.settings.is_global or run.leads or run.problem.is_side_run)


def _must_cross_a_barrier(run: Run) -> bool:
    if not _is_new(run) or run.settings.steady or run.leads or not run.problem.may_be_steered:
        return False
    return bool(run.survey.leads)


def _is_untrained(run: Run) -> bool:
    return not isinstance(run.solver, Evolution) and run.solver.ending is None


def _left_its_range(run: Run) -> bool:
    return run.solver.ending is Ending.OUT_OF_RANGE


def _could_be_steered(run: Run) -> bool:
    if not run.solver.is_assessed or run.solver.ending is Ending.BUDGET_SPENT:
        return False
    assessment = run.assessment
    is_open = assessment.answer is None and assessment.findings.estimator is None
    return is_open and bool(first_suited(assessment.trajectory, assessment.stationary, True))


def _needs_a_shape(run: Run) -> bool:
    if run.solver.ending is Ending.BUDGET_SPENT:
        return True
    return run.solver.could_gain_from_a_shape and not run.assessment.findings.is_steered


def _lacks_scgf(run: Run) -> bool:
    return run.solver.is_assessed and run.assessment.stationary and not run.assessment.answer


def _lacks_log_z(run: Run) -> bool:
    return run.solver.is_assessed and run.assessment.findings.log_z is None


def _lacks_normalization(run: Run) -> bool:
    if not _lacks_log_z(run) or run.solver.flow.normalized:
        return False
    return run.assessment.findings.normalization is None and not run.assessment.has_lost_scgf


def _rests_on_a_density(run: Run) -> bool:
    ending = run.solver.ending
    return bool(run.problem.untilted and run.settings.lam and ending and ending.has_arrived)


def _lacks_rare_rewards(run: Run) -> bool:
    return run.solver.is_assessed and run.assessment.findings.unseen is None


def _misses_the_tolerance(run: Run) -> bool:
    """Clones are blind to what is in doubt, and no better than the start that they draw on."""
    if not run.solver.is_assessed or not run.assessment.clones_may_serve:
        return False
    settings, findings, horizon = run.settings, run.assessment.findings, run.problem.horizon
    value, error = run.own_verdict().answer
    is_stopped = run.solver.ending is Ending.UNSETTLED and horizon.is_reached(
        run.solver.path.times[-1]
    )
    return (
        error > settings.tolerance * scale_of(value)
        and run.problem.may_be_steered
        and not (findings.doubts or findings.by_cloning or is_stopped)
        and not run.misses_a_rival
        and findings.largest_error not in START_BIASES
    )


def _is_unjudged(run: Run) -> bool:
    """A steady run that was sent to a phase, or that begins beside a judged one, stays there."""
    is_placed = run.settings.steady and (run.moves or (run.solver.warm and run.problem.is_side_run))
    has_arrived = run.solver.ending is not None and run.solver.ending.has_arrived
    return run.rivals is None and has_arrived and not is_placed and _lacks_rare_rewards(run)


def _has_a_rival(run: Run) -> bool:
    """A rival's own run may also have beaten only the full answer, and not the rough one."""
    if run.settings.steady and any(rival.has_run for rival in run.rivals or []):
        value, error = run.own_verdict().answer
        for rival in run.rivals or []:
            rival.is_open |= rival.has_run and rival.value - value > 2 * math.hypot(
                error, rival.error
            )
    return run.can_move


def _is_a_bound(run: Run) -> bool:
    return run.settings.method == "bound"


def _wants_cumulants(run: Run) -> bool:
    return run.settings.cumulants


# These rows bring a flow to its end.
FLOW = [
    Row("sharing_trial", _could_couple_all_pairs, SharingTrial, "trying shared weights"),
    Row("unshare", _sharing_failed, Unshare, "starting again"),
    Row("climb", _is_about_to_begin, Climb, "searching"),
    Row("follow", _must_cross_a_barrier, Follow, "another route"),
    Row("evolve", _is_sequential, Evolve, "evolving"),
    Row("train", _is_untrained, Train, "training"),
    Row("widen", _left_its_range, Widen, "starting again"),
]
PLAN = [
    *FLOW,
    Row("steering_trial", _could_be_steered, SteeringTrial, "trying steered clones"),
    Row("grow", _needs_a_shape, Grow, "growing"),
    Row("judge", _is_unjudged, Judge, "searching"),
    Row("scgf", _lacks_scgf, CorrectSCGF, "error bar"),
    Row("normalization", _lacks_normalization, Normalize, "error bar"),
    Row("log_z", _lacks_log_z, CorrectLogZ, "error bar"),
    Row("density_error", _rests_on_a_density, DensityError, "the untilted density's error"),
    Row("move", _has_a_rival, Move, "another phase"),
    Row("rewards", _lacks_rare_rewards, RareRewards, "error bar"),
    Row("steer", _misses_the_tolerance, Steer, "steered clones"),
    Row("bound_noise", _is_a_bound, BoundNoise, "error bar"),
    Row("bound_gap", _is_a_bound, BoundGap, "the bound's gap"),
    Row("cumulants", _wants_cumulants, Cumulants, "cumulants"),
]
