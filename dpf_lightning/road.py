"""The choice of road: a flow that particles correct, or clones that a left function steers.

A run takes the flow for as long as that is the cheaper road. Every reason to leave it is here, in
the order in which a run meets them. Costs are nominal, so that a run repeats exactly.
"""

import math

from .accuracy.calibration import LOST
from .accuracy.effort import ROUND_SECONDS, Effort
from .accuracy.goals import Goals, scale_of
from .flows.density import Density
from .flows.path import Step
from .problem import Problem
from .structure.found import needs_clones

# Nominal seconds for one projection, or for its divergence. A run takes hundreds.
_DEAREST = 0.5
# A short run's projections; and the nominal seconds of one, for each sample and pair of weights.
_PROJECTIONS, _PAIR_SECONDS = 50, 2e-10
# A residual of this many times its goal is more than guided particles can remove in their budget.
_HOPELESS = 25
# Steps in a row with such a residual. One counts fully if so many would span the horizon, or if it
# is dear.
_MISSED_STEPS, _HORIZON_STEPS = 4, 50
# About the most steps that shared weights take to a steady state.
SETTLING_STEPS = 60
# The first steps of a flow on walkers often leave a large residual, which is too brief to matter.
WALKER_STEPS = 10
# What a step on walkers costs, in Laplacians for each sample. Steps that are still short will grow.
_WALKER_PASSES, _MOST_FORESEEN = 40, 100
# In goals: a residual that leaves guided particles little to do.
_EXACT = 0.25
# A flow is stuck if so many steps gain less than a factor of ten, within this share of the horizon.
_STUCK_STEPS, _STUCK_SHARE = 12, 1e-9
# With more noise than this share of the tolerance, one run in six would miss by the whole.
_PROMISING = 0.7

Answer = tuple[float, float]


def begins_with_clones(problem: Problem, in_a_led_phase: bool) -> bool:
    """A neighbour's phase that led clones have measured is one that no flow could hold."""
    is_led = in_a_led_phase and problem.may_be_steered
    return is_led or needs_clones(problem.own_dynamics, problem.settings)


def _is_default(problem: Problem) -> bool:
    """Whether nobody has asked for this flow, and clones could take its place."""
    return problem.settings.flow.kind == "auto" and problem.suits_clones


def _projection_seconds(problem: Problem, size: int) -> float:
    """For a flow with a shape of so many weights."""
    samples = 2 ** math.ceil(math.log2(max(1024, 4 * size)))
    return samples * (problem.operator.exact_divergence_seconds + _PAIR_SECONDS * size**2)


def cause_to_skip_the_flow(problem: Problem, flow: Density) -> str | None:
    """One that is known before the first step."""
    if not problem.may_be_steered:
        return None
    if problem.horizon.is_steady and problem.structure.flat is not None:
        return "the density spreads for ever along a free direction"
    if not _is_default(problem) or flow.has_exact_fisher:
        return None
    if flow.costs.samples * problem.operator.exact_divergence_seconds > _DEAREST:
        return "the drift's divergence is too dear for a flow"
    is_whole = flow.normalized and not flow.is_product
    is_dear = is_whole and _projection_seconds(problem, flow.size) > _DEAREST
    return "a flow with a shape is too dear in so many coordinates" if is_dear else None


def largest_flow(problem: Problem, flow: Density) -> int:
    """The size up to which a flow may grow. Beyond it, it would cost more than clones do."""
    options = problem.settings.flow
    size, is_untouched = options.max_parameters, not options.model_dump(exclude_defaults=True)
    if is_untouched and problem.suits_clones and flow.normalized:
        seconds = Effort.of(problem, flow).budget / _PROJECTIONS
        while size and _projection_seconds(problem, size) > seconds:
            size = int(0.9 * size)
    return size


def _excess(problem: Problem, step: Step) -> float:
    """The residual in units of its goal, at a tolerance no tighter than the default."""
    scale = scale_of(step.rate)
    if end := problem.horizon.end:
        scale = scale_of(step.log_z + step.rate * (end - step.t)) / end
    goals = Goals(max(problem.settings.tolerance, 1e-3), problem.dynamics.dim)
    return (step.residual or 0.0) / (goals.residual * scale)


def is_hopeless(problem: Problem, step: Step, steps: int) -> bool:
    """Whether the residual at the last of so many `steps` is beyond guided particles."""
    # On its way to a steady state, a flow may lag by as much as it moves.
    if problem.settings.steady and step.speed > (step.residual or 0.0) and steps < SETTLING_STEPS:
        return False
    return _excess(problem, step) > _HOPELESS


def has_lost_the_density(
    problem: Problem, flow: Density, step: Step, steps: int, missed: float
) -> tuple[bool, float]:
    """Whether to give up after this step, and the steps in a row that have `missed` by then.

    Walkers never find the density again. Another flow may, so it must have missed for a while.
    """
    misses, end = is_hopeless(problem, step, steps), problem.horizon.end
    if not flow.normalized:
        is_dear = _is_default(problem) and _are_walkers_too_dear(problem, flow, step, steps)
        return is_dear or (misses and steps >= WALKER_STEPS), missed
    # In one or two dimensions a large residual may lie where no path goes.
    if not (misses and _is_default(problem) and flow.dim > 2):
        return False, 0.0
    share = 1.0 if end is None else min(1.0, _HORIZON_STEPS * step.dt / end)
    if not flow.has_exact_fisher:
        share = max(share, min(1.0, _projection_seconds(problem, flow.size) / _DEAREST))
    return missed + share >= _MISSED_STEPS, missed + share


def _are_walkers_too_dear(problem: Problem, flow: Density, step: Step, steps: int) -> bool:
    """Whether they would take longer to their end than clones do, and not even be exact."""
    end, budget = problem.horizon.end, Effort.of(problem, flow).budget
    left = min(_MOST_FORESEEN, (end - step.t) / step.dt) if end else SETTLING_STEPS
    each = _WALKER_PASSES * flow.costs.samples * flow.costs.laplacian_seconds
    # The dearer its steps, the fewer of them it has to show what it can do.
    is_tried = steps >= WALKER_STEPS or (steps > 1 and steps * each > budget / WALKER_STEPS)
    return is_tried and left * each > budget and _excess(problem, step) > _EXACT


def is_stuck(problem: Problem, times: list[float]) -> bool:
    """A narrow start needs short steps, but they grow in proportion to the time."""
    is_early = len(times) > _STUCK_STEPS and times[-1] < _STUCK_SHARE * (problem.horizon.end or 0.0)
    return is_early and times[-1] < 10 * times[-_STUCK_STEPS] and problem.may_be_steered


def leaves_a_phase_to_clones(problem: Problem, flow: Density, has_grown: bool) -> bool:
    """A rival phase that a Gaussian does not serve is measured sooner by them than by a shape."""
    return has_grown or (flow.dim > 1 and problem.suits_clones and not flow.has_exact_fisher)


def rules_out_the_flow(effort: Effort, allowance: float, value: float) -> bool:
    """Whether to stop correcting a flow, for an allowance that no further work would lower."""
    # A network was asked for by name, and is always rough.
    may_yield = effort.may_yield and not effort.goals.is_rough
    return may_yield and allowance > effort.goals.tolerance * scale_of(value) / 2


def patience(effort: Effort, noise: float, bias: float) -> float:
    """The seconds to measure for, if the whole budget promises these errors, in tolerances."""
    is_futile = effort.may_yield and noise > _PROMISING
    return 2 * ROUND_SECONDS if is_futile else effort.patience(noise, bias)


def is_worth_trying_clones(problem: Problem, corrected: Answer) -> bool:
    """After a flow's answer has been corrected."""
    value, error = corrected
    return problem.may_be_steered and error > problem.settings.tolerance * scale_of(value)


def is_lost(problem: Problem, answer: Answer) -> bool:
    """Whether an answer is so rough that it says nothing."""
    return answer[1] > max(LOST, problem.settings.tolerance) * scale_of(answer[0])


def do_clones_win(problem: Problem, flow: Answer, clones: Answer) -> bool:
    """Clones that disagree with the flow have probably missed a region that it follows."""
    agree = abs(clones[0] - flow[0]) < 3 * math.hypot(flow[1], clones[1])
    return is_lost(problem, flow) or (clones[1] < flow[1] and agree)
