"""Every number that decides whether a result is `ok` and that no formula gives.

Each stands with its reason and with the benchmark that would show it to be too small. After
changing one, run `python -m benchmarks accuracy smooth hard edged`.
"""

import math

import torch

# Allowances that go into the error bar.

# Of ∫ rms(r) dt. A part of the residual r that has a chance P adds at most √P rms(r) to its mean,
# so this covers all that is rarer than 4e-6, which no practical population meets. (unseen, smooth)
RESIDUAL_TAIL = 2e-3
# Of the gap between fine and coarse steps. Extrapolation removes the leading term for a constant
# D; otherwise the order is one, and two thirds of the gap stay. (accuracy: quartic_modes)
STEP_GAP_CONSTANT_DIFFUSION, STEP_GAP_VARYING_DIFFUSION = 0.15, 0.7
# Of rms(E) under a quadratic left function, at the first step size. E is then a cubic or a quartic,
# whose errors of second and third order can cancel in that gap. (hidden: wells and traps)
THIRD_ORDER = 0.01
# Of the gap between Simpson's rule and the trapezoid rule in time. (accuracy: heat_chain)
QUADRATURE_GAP = 0.25
# Of the weight that particles gather, for errors of their motion that both twins share: capped
# strides, and in a steady state what is left of their start. (accuracy: ring_current)
FINITE_CORRECTION, STATIONARY_CORRECTION = 0.01, 0.03
# Of the noise, for a flow on walkers, whose bar holds little else. The noise is itself known only
# to 13% from 32 groups, and rounds stop when it happens to look small. (many_body: rotors)
WALKERS_NOISE = 0.7
# Of the correction to ln Z over the run's length, for an SCGF that is a late average: the late
# half may hold all of it. (tests: periodic driving)
AVERAGED_CORRECTION = 2.0
# Of the variance of a point's stand-in, as a share of the natural one, times dim + |ln Z|. In a box
# the slowest mode alone gives π²/2. (textbook: survival)
POINT_WIDTH = 5.0
# Of rms(r), for a flow with boundaries. There r holds deltas and their smooth counterparts, which
# cancel in the mean, and which steps weigh unequally. (textbook: stirred_box; unseen, edged)
BOUNDARY_RESIDUAL = 5e-3
# Of those deltas' means, under a steady state's long steps, whose error the twins do not show: it
# may even change sign as they shorten. (textbook: dry_friction, interval_occupation)
BOUNDARY_SOURCES = 0.2
# Of the flux through a natural end, where the flow's power law is not quite the true one. It acts
# on scales that no step resolves, and counts as much as a path from the end outweighs a usual one.
# (textbook: escape_squared; unseen, edged)
NATURAL_FLUX = 2.0

# Of the particles' correction to an expectation. They begin in the flow's own density, and so meet
# its worst errors in their first, longest steps. (benchmarks: fluctuations)
EXPECTATION_CORRECTION = 0.05

# Limits beyond which an estimate is not used.

# Particles have forgotten their start once they correlate with it less than this. It is about the
# least that a few hundred particles can tell from zero. (accuracy: every steady row)
FORGOTTEN = 0.15
# Walkers have run away if the flow's rate misses their mean growth by so many of its spreads.
# Noise alone gives a tenth of one. (planted)
UNBALANCED = 3.0
# With a smaller effective sample size, the left function is wanted where the flow has few samples.
# (accuracy: quartic_modes, where it must decline)
STEERED_EFFECTIVE_FRACTION = 0.5
# A correction whose error exceeds it by this share of the answer's scale means that the particles
# were lost too. (tests: diverging Z)
LOST = 0.1
# A network whose own value misses by this share of the scale does not stand for the ensemble. Sound
# ones miss by a fifth of it or less. (neural)
NETWORK_MISS = 0.05

# A particle whose residual is so many times the rms has left the flow's phase.
OUTSIDE = 100.0

# What counts as hidden from the flow. (unseen, hard)

# A flow follows regions down to about e to this power of its mass, so one that it missed is rarer.
LOG_FOLLOWED = -12.0
# A feature that this share of the samples meets is met by the smallest population too.
SEEN_SHARE = 2e-3
# A feature that leaves less than this share of itself in the residual is one that the flow follows.
FOLLOWED_SHARE = 0.02
# After n meetings with a feature, exp(-n / this) of it still counts as missed.
MEETINGS = 4.0


def rounding(dtype: torch.dtype) -> float:
    """Relative to the answer's scale: the rounding of a hundred operations. (tests: float32)"""
    return 100 * torch.finfo(dtype).eps


def sweep_lag(lag: float, length: float, steps: int) -> float:
    """What is left of the lag of thermodynamic integration, in the mean of both directions.

    It is of second order: in the chains' distance from equilibrium, lag / length in the Fisher
    norm, and in the step. (many_body: xy_lattice, rotors)
    """
    return abs(lag) * min(0.5, 2 * abs(lag) / max(length, 1e-30) + 10 / steps)


def stencil_share(gap: float) -> float:
    """Of the gap between three- and five-point differences, what the latter still miss.

    Near a singularity the terms fall by five times the variance's relative `gap`, which is doubled
    here. A tenth remains for a Gaussian part that hides them. (benchmarks: fluctuations)
    """
    return min(1.0, 0.1 + 10 * gap)


def extrapolation_error(gap: float, wider: float, ratio: float = 4.0) -> float:
    """What Richardson's extrapolation leaves, from the gaps between steps h, 2h and 4h.

    A third-order term leaves (wider - 4 gap) / 21, which is doubled here. One gap alone can vanish
    where the second and third orders cancel. A share of it covers the same chance one order higher.
    An indicator's gaps have a smaller `ratio`, and leave more. (driven: lorenz96; phases: far_ball)
    """
    return math.hypot((wider - ratio * gap) / 10, gap / 30) * (3 / (ratio - 1))


def rough_quadrature(roughness: float, steps: float) -> float:
    """Steps meet a rough protocol at random. Extrapolating Simpson's rule doubles the variance.

    (ordinary: the tables)
    """
    return roughness * math.sqrt(2 / steps)


def lag_share(variance: float) -> float:
    """Of the lag that was added to a group's ln Z, given the variance which it gains in a lap.

    Half covers the lag's own noise. Higher cumulants matter once a few clones rule. (driven)
    """
    return 0.5 + 10 * min(1.0, variance) ** 0.5


def transient_share(slowest: float, discarded: float) -> float:
    """Of rms(E), for a slow mode that relaxes in this share of a run. (hidden: steady traps)"""
    return 0.05 * slowest * math.exp(-discarded / slowest) if slowest else 0.0


def unmet_escapes(particles: float, duration: float, outside: float = 0.0) -> float:
    """The rate at which weight may leave a phase, beyond what a measurement shows.

    So many particles may all miss an event that two should have met. The share that is already
    `outside` has yet to lose its weight. (hidden: shallow traps)
    """
    return (2 / particles + outside) / duration


def lagless_size(variance: float, lap: float, allowed: float) -> float:
    """That of a group whose lag leaves less than is allowed, given one clone's rate of variance."""
    size = variance / allowed
    return size * lag_share(variance * lap / size) ** (2 / 3) if size else 0.0


def heavy_tail(largest: torch.Tensor, count: float) -> float:
    """What `count` weights miss of their mean, from their `largest` excesses in falling order.

    Hill's estimator continues them as a power law, and this is its mass beyond the last sample. A
    tail without a mean is taken to end after a factor of e⁴. (driven: toda_switch)
    """
    if (threshold := float(largest[-1])) <= 0:
        return 0.0
    index = min(1.0, float((largest[:-1] / threshold).log().mean()))
    return float(threshold * len(largest) ** index / count * index / max(1 - index, index / 4))


def missed_paths(value: float, spread: float) -> float:
    """Populations whose ln(mean weight) spreads by one have probably all missed what matters.

    (accuracy: quartic_modes, rotors)
    """
    return min(1.0, spread**2) * (abs(value) + spread**2) / 2
