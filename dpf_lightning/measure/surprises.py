"""Finding rewards, and penalties, that lie where the flow has no samples.

A flow follows a growth rate γ(x) that goes on in its tails as it does in the bulk. What it cannot
know of is a *surprise*: the amount by which γ differs from its own extrapolation, outwards along
the ray from the centre. That is zero for a polynomial of degree four or less.

Rays find surprises at up to a hundred widths. Sequential Monte Carlo then cools the points that
hit one back to the flow's own width, which gives the surprises' likeliest places and their mass.
The flow enters through a Gaussian stand-in, so any kind of flow can be searched.
"""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..accuracy.calibration import SEEN_SHARE
from ..flows.guide import Guide
from ..model.instants import Instant
from ..model.tilt import TiltedOperator
from ..runtime.resampling import effective_fraction, systematic_resample
from ..runtime.sampling import matched_points, normal_points, randn_like, random_stream

# Radii along a ray grow by this ratio, and this many of them predict the next.
_RATIO, _STENCIL = 1.15, 5
_RADII = 34
_RAY_NUMBERS = 2**18
_WALKERS, _MOVES, _MAX_STAGES = 256, 3, 120
_FULL_COVARIANCE_DIM = 256


@dataclass(frozen=True)
class Rewards:
    """The surprises at one time.

    Attributes:
        x: Samples (n, dim) of the stand-in's density times the size of the surprise.
        sizes: The size at each of them.
        log_mass: ln of the mean size under the stand-in, less the penalties that nothing meets.
        log_lift: ln of the factor by which the flow itself typically has more mass there.
        depths: -ln of the stand-in's density at each, relative to its peak.
        richest: The point that paid most at each stage of the cooling.
        best_pay: By how much the growth rate at those points typically exceeds the flow's.
    """

    x: Tensor
    sizes: Tensor
    log_mass: float
    log_lift: float
    depths: Tensor
    richest: Tensor
    best_pay: float


class RewardSearch:
    """The search for surprises around a Gaussian stand-in for the flow.

    Points y are standard normal under the stand-in. Everything here is float64. With an `instant`,
    its log-weight is searched in place of the growth rate.
    """

    def __init__(self, guide: Guide, instant: Instant | None = None) -> None:
        self.guide, self.domain, self._instant = guide, guide.domain, instant
        # A change of the system's entropy is no reward: what one path gains by it, it pays back.
        self._operator = TiltedOperator(guide.operator.dynamics.declared, guide.operator.lam)
        dim = guide.flow.dim
        is_full = dim <= _FULL_COVARIANCE_DIM
        z = matched_points(2 * dim + 512, dim, 0) if is_full else normal_points(256, dim, 0)
        x = guide.flow.place(guide.theta, z.to(guide.theta))[0].double()
        self.centre = self.domain.centre(x)
        offsets = self.domain.to_normal(x, self.centre)
        self._root = offsets.std(0)
        if is_full:
            root, failed = torch.linalg.cholesky_ex(offsets.T @ offsets / len(x))
            self._root = self._root if failed else root
        inner = _RATIO ** -np.arange(_STENCIL, 0, -1.0)
        extrapolation = np.linalg.solve(np.vander(inner).T, np.ones(_STENCIL))
        self._inner, self._extrapolation = x.new_tensor([*inner, 1.0]), x.new_tensor(extrapolation)
        self._threshold = 0.0
        self._hits, self._hit_radii, self._hit_share = self._along_rays()

    @property
    def nearest(self) -> float:
        """How many widths out the nearest surprise was met; infinite if none was."""
        return float(self._hit_radii.min()) if len(self._hits) else math.inf

    def is_surprising(self, x: Tensor) -> Tensor:
        return self._surprise(self.standardised(x)) != 0

    def standardised(self, x: Tensor) -> Tensor:
        offsets = self.domain.to_normal(x.double(), self.centre)
        return offsets / self._root if self._root.ndim == 1 else offsets @ self._inverse_root.T

    @cached_property
    def _inverse_root(self) -> Tensor:
        return self._root.inverse()

    def cooled(self) -> Rewards:
        """Anneals N(0, temperature) · |surprise| to temperature one, with Crank-Nicolson moves."""
        stream, dim = random_stream("rewards", device=self.centre.device), self.domain.dim
        # The rays' points are a sample of a mixture of temperatures. One of them takes over.
        counts = torch.searchsorted(self._hit_radii, self._hit_radii * 1.5)
        counts -= torch.arange(len(counts), device=counts.device)
        radius = float(self._hit_radii[(counts >= min(32, int(counts.max()))).nonzero()[0]]) * 1.2
        y, temperature = self._hits, max(1.0, radius**2)
        surprise, squares = self._surprise(y), y.square().sum(1)
        radii = _RATIO ** (torch.arange(4 * _RADII, device=y.device).to(y) / 4)
        log_rays = _log_normal(squares[:, None], radii**2, dim).logsumexp(1) - math.log(len(radii))
        log_weights = _log_normal(squares, squares.new_tensor(temperature), dim) - log_rays
        log_weights += surprise.abs().log()
        log_mass, stride, richest = math.log(self._hit_share), 0.5, [y[surprise.argmax()]]
        for stage in itertools.count():
            log_mass += float(log_weights.logsumexp(0)) - math.log(len(y))
            rows = systematic_resample(log_weights, stream, _WALKERS)
            y, surprise = y[rows], surprise[rows]
            for _ in range(_MOVES):
                noise = math.sqrt(temperature) * randn_like(y, stream)
                # A wide range of strides serves thin shells and broad slabs at once.
                strides = (stride * randn_like(y[:, :1], stream).exp()).clamp_max(1)
                proposal = (1 - strides**2).sqrt() * y + strides * noise
                proposed = self._surprise(proposal)
                chance = torch.rand(len(y), generator=stream, device=y.device)
                accept = chance * surprise.abs() < proposed.abs()
                y, surprise = proposal.where(accept[:, None], y), proposed.where(accept, surprise)
                stride = min(1.0, stride * math.exp(2 * float(accept.double().mean()) - 0.7))
            richest.append(y[self._growth(y).nan_to_num(-math.inf).argmax()])
            if temperature == 1:
                break
            least = 0.5 if stage < _MAX_STAGES else 0.0
            temperature, log_weights = _cooler(y.square().sum(1), temperature, dim, least)
        best = torch.stack(richest)
        pay = float(self._growth(best).quantile(0.75)) - self.guide.rate
        depths = y.square().sum(1) / 2
        # A reward may draw paths to where the flow has none. A penalty only takes what is there.
        log_presence = self._log_presence(y)
        kept = log_presence.exp().clamp_max(1).where(surprise < 0, 1.0)
        log_mass += math.log(float(kept.mean()) + 1e-300)
        log_lift = max(0.0, float(log_presence.median()))
        x, richest_x = self._placed(y), self._placed(best)
        return Rewards(x, surprise.abs(), log_mass, log_lift, depths, richest_x, pay)

    def _log_presence(self, y: Tensor) -> Tensor:
        """ln of the flow's density over the stand-in's, relative to usual points."""
        guide, usual = self.guide, normal_points(_WALKERS, y.shape[1], 3).to(y)

        def log_ratio(y: Tensor) -> Tensor:
            offsets = self._offsets(y)
            x = self.domain.from_normal(offsets, self.centre).to(guide.theta)
            log_prob = guide.flow.log_prob(guide.theta, x) + self.domain.log_stretch(offsets)
            return log_prob + y.square().sum(1) / 2

        return (log_ratio(y) - log_ratio(usual).nanmedian()).nan_to_num(0.0)

    def _along_rays(self) -> tuple[Tensor, Tensor, float]:
        """The points that meet a surprise, nearest first, their radii, and their share of all."""
        dim = self.domain.dim
        count = max(32, min(256 * dim, _RAY_NUMBERS // (_RADII * dim)))
        z = normal_points(count, dim + 1, 1).to(self.centre)
        powers = torch.arange(-_STENCIL, _RADII, device=z.device) + torch.special.ndtr(z[:, :1])
        radii = _RATIO**powers
        y = radii[..., None] * z[:, None, 1:]
        sizes = self._misfit(self._growth(y).unfold(1, _STENCIL + 1, 1)).abs()
        if sizes.any():
            bulk = normal_points(max(512, min(4096, 4 * count)), dim, 2).to(z)
            self._threshold = 2 * float(self._surprise(bulk).abs().quantile(1 - SEEN_SHARE))
        hits = sizes > self._threshold
        radii, order = radii[:, _STENCIL:][hits].sort()
        every = max(1, len(order) // 4096)
        points = y[:, _STENCIL:][hits][order[::every]]
        return points, radii[::every].contiguous(), float(hits.double().mean())

    def _surprise(self, y: Tensor) -> Tensor:
        """Signed, and zero where it is no larger than the bulk's."""
        misfit = self._misfit(self._growth(self._inner[:, None] * y[:, None]))
        return misfit.where(misfit.abs() > self._threshold, 0.0)

    def _misfit(self, stencils: Tensor) -> Tensor:
        """The last of each row of values minus what the others predict, at most their range."""
        misfit = stencils[..., -1] - stencils[..., :-1] @ self._extrapolation
        misfit = misfit.nan_to_num(0.0, 0.0, 0.0)
        spread = (stencils.amax(-1) - stencils.amin(-1)).nan_to_num(0.0)
        is_real = misfit.abs() > 1e-7 * stencils.abs().amax(-1) + 1e-12
        # An instant's penalty takes at most the paths that are there, and clones meet those.
        lowest = -spread * (self._instant is None)
        return misfit.clamp(lowest, spread).where(is_real, 0.0)

    def _growth(self, y: Tensor) -> Tensor:
        parts = []
        for part in y.flatten(0, -2).split(max(64, _RAY_NUMBERS // y.shape[-1])):
            x, operator = self._placed(part), self._operator
            if self._instant is None:
                fields = operator.fields(x, self.guide.t)
                growth = fields.growth(fields.transport)
            else:
                growth = operator.log_gain(self._instant, x)
            # What is not a number is no surprise.
            parts.append(growth.where(operator.dynamics.boundaries.contain(x), math.nan))
        return torch.cat(parts).view(y.shape[:-1])

    def _placed(self, y: Tensor) -> Tensor:
        return self.domain.from_normal(self._offsets(y), self.centre)

    def _offsets(self, y: Tensor) -> Tensor:
        return y * self._root if self._root.ndim == 1 else y @ self._root.T


def _log_normal(squares: Tensor, temperature: Tensor, dim: int) -> Tensor:
    """ln N(y; 0, temperature) from |y|², up to a constant."""
    return -(squares / temperature + dim * temperature.log()) / 2


def _cooler(squares: Tensor, temperature: float, dim: int, least: float) -> tuple[float, Tensor]:
    """The lowest temperature at which the share `least` stays effective, and its weights."""
    lower = temperature ** torch.linspace(0, 0.999, 48, device=squares.device).to(squares).pow(0.25)
    log_weights = _log_normal(squares, lower[:, None], dim)
    log_weights -= _log_normal(squares, squares.new_tensor(temperature), dim)
    enough = effective_fraction(log_weights) >= least
    enough[-1] = True
    index = int(enough.nonzero()[0])
    return float(lower[index]), log_weights[index]
