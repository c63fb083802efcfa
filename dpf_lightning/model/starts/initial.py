"""Initial densities."""

import itertools
import math
import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ...coordinates.domain import Domain
from ...errors import PluginError
from ...inputs.numbers import as_list
from ...inputs.samples import read_samples
from ...runtime.resampling import effective_fraction, systematic_resample
from ...runtime.sampling import CPU, derive_seed, normal_points, random_stream
from ..calling import PluginFunction, as_constant, default_dtype
from ..diffusion import Diffusion, require_semidefinite
from .mixture import Mixture
from .products import Product, endless, point_variances
from .tails import core_taper
from .tempering import MIN_POPULATION, sample_density

_STAND_IN_SAMPLES = 2**18
_ROUGH_SAMPLES, _FITTING_SAMPLES = 2**13, 2**16


@dataclass(frozen=True)
class Gaussian:
    """A normal start; `cov` is a number, a diagonal or a matrix. Zero makes it a point.

    With an entry for every coordinate it is wrapped around the periodic ones. With entries for
    the unbounded coordinates alone, the periodic ones start uniform.
    """

    mean: Any
    cov: Any


@dataclass(frozen=True)
class Uniform:
    """A uniform start, for systems whose coordinates are all periodic or between walls."""


@dataclass(frozen=True)
class Samples:
    """A start from a file's rows. `columns` picks the coordinates, by name or position from 0."""

    path: str | os.PathLike[str]
    columns: Sequence[str | int] | None = None


@dataclass(frozen=True)
class Start:
    """Any initial density, in the one form that the solvers use. Tensors are float64, on the CPU.

    Attributes:
        draw: From a count and a seed to points.
        log_prob: The log-density, or None if there are only samples.
        normalized: Whether `log_prob` integrates to one.
        normal: Mean and covariance (diagonal or matrix) of the unbounded coordinates, if they
            are Gaussian and the periodic ones uniform. A flow then needs no fitting.
        samples: The user's samples, if that is what was given.
        factors: For a product that is not `normal`, each coordinate's mean and variance before
            it is wrapped or cut. A uniform coordinate's variance is infinite.
        points: The declared mean and covariance, if narrow Gaussians stand in for zeros in it.
        place: From standard normal points to its own, if it is Gaussian or uniform.
    """

    domain: Domain
    draw: Callable[[int, int], Tensor]
    log_prob: Callable[[Tensor], Tensor] | None = None
    normalized: bool = True
    normal: tuple[Tensor, Tensor] | None = None
    samples: Tensor | None = None
    factors: tuple[Tensor, Tensor] | None = None
    points: tuple[Tensor, ...] = ()
    place: Callable[[Tensor], Tensor] | None = None

    def factor(self, axis: int) -> tuple[float, float]:
        """One coordinate's mean and variance, for a product."""
        if self.factors is not None:
            return float(self.factors[0][axis]), float(self.factors[1][axis])
        assert self.normal is not None
        if axis not in self.domain.unbounded:
            return 0.0, math.inf
        row = self.domain.unbounded.index(axis)
        return float(self.normal[0][row]), float(self.normal[1][row])

    @cached_property
    def middle(self) -> Tensor:
        """For a `normal` start, its mean, with bounded coordinates at their middle.

        For another, a point within it that treats all coordinates alike.
        """
        if self.normal is None:
            return self.draw(256, 0).median().expand(self.domain.dim)
        point = self.domain.from_normal(self.normal[0].new_zeros(self.domain.dim))
        point[self.domain.unbounded] = self.normal[0]
        return point

    @cached_property
    def core(self) -> "Start":
        """The start without its heavy tails, if it has any, and with samples to fit a flow to."""
        x = self._fitting_samples
        if (taper := core_taper(x, self.domain)) is None:
            return replace(self, samples=x)
        kept, log_prob = x[self._in_core], self.log_prob
        tapered = None if log_prob is None else lambda points: log_prob(points) + taper(points)
        return replace(_sample_start(kept, self.domain), log_prob=tapered, normalized=False)

    @cached_property
    def outliers(self) -> Tensor:
        """The samples that `core` leaves out."""
        return self._fitting_samples[~self._in_core]

    @cached_property
    def proposal(self) -> Mixture:
        """Weighted points of the density, which reach far into its tails."""
        assert self.log_prob is not None
        return Mixture(self.log_prob, self.domain, self.draw(_ROUGH_SAMPLES, 0))

    @cached_property
    def _fitting_samples(self) -> Tensor:
        if self.samples is not None:
            return self.samples
        # Resampled from quasi-random points, they are quieter than independent samples.
        x, log_weights = self.proposal.draw(2 * _FITTING_SAMPLES, 0)
        if effective_fraction(log_weights) * len(x) < _ROUGH_SAMPLES:
            return self.draw(_ROUGH_SAMPLES, 0)
        return x[systematic_resample(log_weights, random_stream("fitting"), _FITTING_SAMPLES)]

    @cached_property
    def _in_core(self) -> Tensor:
        x = self._fitting_samples
        chance = torch.rand(len(x), generator=random_stream("core"), device=CPU).log()
        taper = core_taper(x, self.domain)
        return chance < (1 if taper is None else taper(x))


def resolve_start(
    initial: Any, domain: Domain, natural_variance: Callable[[Tensor], Tensor] = torch.ones_like
) -> Start:
    """`natural_variance` gives the scale against which a stand-in for a point must be narrow."""
    if isinstance(initial, Start):
        return initial
    if isinstance(initial, Uniform):
        if lines := endless(domain):
            raise PluginError(
                "initial: Uniform() needs every coordinate to be periodic or between two walls. "
                f"For uniform angles, give a Gaussian with {len(lines)} entries, for the others"
            )
        initial = Gaussian([], [])
    if isinstance(initial, Gaussian):
        return _gaussian_start(initial, domain, natural_variance)
    if domain.walls and not (hasattr(initial, "log_prob") or callable(initial)):
        samples = resolve_start(initial, Domain(domain.periods)).samples
        assert samples is not None
        return _sample_start(_within_walls(samples, domain), domain)
    if isinstance(initial, str | os.PathLike):
        initial = Samples(initial)
    if isinstance(initial, Samples):
        return _file_start(initial, domain)
    if hasattr(initial, "log_prob"):
        return _without_edges(_distribution_start(initial, domain), domain)
    if callable(initial):
        return _without_edges(_density_start(initial, domain), domain)
    return _sample_start(initial, domain)


def _within_walls(x: Tensor, domain: Domain) -> Tensor:
    inside = domain.walls.contain(x)
    if inside.double().mean() < 1e-3:
        raise PluginError("initial: it lies outside the walls")
    return x[inside]


def _without_edges(start: Start, domain: Domain) -> Start:
    """A density that drops abruptly to zero is far from any flow, and serves better as samples."""
    if start.log_prob is None:
        return start
    x = start.draw(256, 0)
    if start.log_prob(domain.walls.fold(x.mean(0) + 1.2 * (x - x.mean(0)))).isfinite().all():
        return start
    return _sample_start(start.draw(_STAND_IN_SAMPLES, 0), domain)


def _gaussian_start(
    initial: Gaussian, domain: Domain, natural_variance: Callable[[Tensor], Tensor]
) -> Start:
    mean, cov = as_constant(initial.mean, "initial mean"), as_constant(initial.cov, "initial cov")
    if mean.ndim == 0:
        mean = mean.expand(len(cov) if cov.ndim else domain.dim)
    size = len(mean)
    choices = {
        len(axes): axes for axes in (endless(domain), domain.unbounded, [*range(domain.dim)])
    }
    if mean.ndim != 1 or size not in choices:
        raise PluginError(
            f"initial mean: expected {domain.dim} entries, got shape {tuple(mean.shape)}"
        )
    if cov.shape not in ((), (size,), (size, size)):
        raise PluginError(
            f"initial cov: expected a number, {size} entries or a {size} × {size} matrix, "
            f"got shape {tuple(cov.shape)}"
        )
    cov = cov.expand(size) if cov.ndim == 0 else cov
    coordinates = choices[size]
    if size:
        require_semidefinite(cov, "initial cov")
    points: tuple[Tensor, ...] = ()
    if (is_point := Diffusion(cov).diagonal == 0).any():
        points = mean, cov
        stand_in = point_variances(mean, is_point, coordinates, domain, natural_variance)
        cov = cov + (stand_in if cov.ndim == 1 else stand_in.diag())
    if Diffusion(cov).is_singular():
        raise PluginError(
            "initial cov: expected a positive definite matrix, apart from rows that are all zero"
        )
    if domain.walls and cov.ndim == 2 and not torch.equal(cov, cov.diagonal().diag()):
        if size != domain.dim and coordinates != domain.unbounded:
            raise PluginError("initial cov: a full matrix needs a row for each walled coordinate")
        whole = _normal_start(mean, cov, coordinates, Domain(domain.periods))
        return replace(_cut_start(whole, domain), points=points)
    if domain.walls:
        product = Product(mean, Diffusion(cov).diagonal, coordinates, domain)
        return Start(domain, product.draw, product.log_prob, factors=product.factors, points=points)
    start = replace(_normal_start(mean, cov, coordinates, domain), points=points)
    return replace(start, factors=(mean, cov)) if start.normal is None and cov.ndim == 1 else start


def _cut_start(whole: Start, domain: Domain) -> Start:
    """The part of a density that lies within the walls."""
    share = len(_within_walls(whole.draw(2**14, 0), domain)) / 2**14

    def draw(count: int, seed: int) -> Tensor:
        return _within_walls(whole.draw(int(1.5 * (count + 256) / share), seed), domain)[:count]

    def log_prob(x: Tensor) -> Tensor:
        assert whole.log_prob is not None
        return whole.log_prob(x).masked_fill(~domain.walls.contain(x), -math.inf)

    return Start(domain, draw, log_prob, normalized=False)


def _normal_start(mean: Tensor, cov: Tensor, coordinates: list[int], domain: Domain) -> Start:
    """Normal on `coordinates`, wrapped where they are periodic, and uniform on the others."""
    wrapped = coordinates != domain.unbounded
    log_det = cov.log().sum() if cov.ndim == 1 else torch.logdet(cov)
    constant = -0.5 * (float(log_det) + len(mean) * math.log(2 * math.pi))

    def draw(count: int, seed: int) -> Tensor:
        return place(normal_points(count, domain.dim, seed, quasi=False))

    def place(z: Tensor) -> Tensor:
        x = domain.from_normal(z).clone()
        x[:, coordinates] = mean + Diffusion(cov).root_times(z[:, coordinates])
        return domain.wrap(x)

    def log_prob(x: Tensor) -> Tensor:
        offset = x[:, coordinates] - mean.to(x)
        if wrapped:
            return constant + _wrapped_exponent(offset, cov.to(x), domain)
        exponent = -0.5 * (offset * Diffusion(cov.to(x)).solve(offset)).sum(-1)
        return constant - domain.log_volume + exponent

    return Start(domain, draw, log_prob, normal=None if wrapped else (mean, cov), place=place)


def _wrapped_exponent(offset: Tensor, cov: Tensor, domain: Domain) -> Tensor:
    """ln Σ exp(-½ δᵀ cov⁻¹ δ) over the periodic images δ of `offset`."""
    periods = offset.new_tensor([period or 0.0 for period in domain.periods])
    turns = torch.where(periods > 0, offset / periods.clamp_min(1e-30), 0).round()
    offset = offset - turns * periods
    widths = torch.where(periods > 0, Diffusion(cov).diagonal.sqrt() / periods, 0)
    reach = [math.ceil(7 * float(width)) for width in widths]
    if cov.ndim == 1:
        shifts = torch.arange(-max(reach), max(reach) + 1, device=offset.device)[:, None, None]
        exponents = -0.5 * (offset + shifts * periods) ** 2 / cov
        return torch.where(periods > 0, exponents.logsumexp(0), exponents[0]).sum(-1)
    if math.prod(2 * count + 1 for count in reach) > 10_000:
        raise PluginError(
            "initial cov: a full matrix on this many periodic coordinates has too many images "
            "to sum. Give a diagonal, or samples"
        )
    images = offset.new_tensor(list(itertools.product(*(range(-n, n + 1) for n in reach))))
    shifted = offset + images[:, None] * periods
    return (-0.5 * (shifted * Diffusion(cov).solve(shifted)).sum(-1)).logsumexp(0)


def _file_start(initial: Samples, domain: Domain) -> Start:
    columns = None if initial.columns is None else as_list(initial.columns)
    if not all(type(column) in (str, int) for column in columns or ()):
        raise PluginError(f"initial columns: expected names or positions, got {columns!r}")
    return _sample_start(read_samples(Path(initial.path).expanduser(), domain.dim, columns), domain)


def _sample_start(values: Any, domain: Domain) -> Start:
    samples = as_constant(values, "initial (a Gaussian, Uniform(), a density or samples)")
    if samples.ndim == 1 and domain.dim == 1:
        samples = samples[:, None]
    if samples.ndim != 2 or samples.shape[1] != domain.dim:
        raise PluginError(
            f"initial samples: expected shape (n, {domain.dim}), got {tuple(samples.shape)}. "
            "For a start at one point, give Gaussian(mean, cov=0)"
        )
    if len(samples) < 2 * domain.dim + 8 or (samples.std(0) == 0).any():
        raise PluginError(
            f"initial samples: expected at least {2 * domain.dim + 8} that vary in every "
            "coordinate. For a start at one point, give Gaussian(mean, cov=0)"
        )
    samples = domain.wrap(samples)

    def draw(count: int, seed: int) -> Tensor:
        rows = torch.randint(len(samples), (count,), generator=random_stream(seed), device=CPU)
        return samples[rows]

    return Start(domain, draw, samples=samples)


def _distribution_start(distribution: Any, domain: Domain) -> Start:
    """A torch distribution, or anything with its `log_prob` and perhaps its `sample`."""
    if not isinstance(distribution, torch.distributions.Distribution):
        return _density_start(distribution.log_prob, domain)
    if domain.walls:
        whole = _distribution_start(distribution, Domain(domain.periods))
        if whole.samples is None:
            return _cut_start(whole, domain)
        return _sample_start(_within_walls(whole.samples, domain), domain)
    shape = (*distribution.batch_shape, *distribution.event_shape)
    if shape != (domain.dim,) and (shape, domain.dim) != ((), 1):
        raise PluginError(f"initial: expected samples of shape ({domain.dim},), got {shape}")

    def draw(count: int, seed: int) -> Tensor:
        with torch.random.fork_rng(devices=[]), default_dtype(torch.float64):
            torch.default_generator.manual_seed(derive_seed(seed))
            points = distribution.sample(torch.Size([count]))
        return domain.wrap(points.reshape(count, domain.dim).to(CPU, torch.float64))

    interior = draw(1, 0).reshape(shape)

    def unwrapped(x: Tensor, _: Tensor) -> Tensor:
        points = x.reshape(len(x), *shape)
        allowed = torch.ones_like(x[:, 0], dtype=torch.bool)
        with suppress(NotImplementedError):
            if distribution.support is not None:
                allowed = distribution.support.check(points).reshape(len(x), -1).all(-1)
        safe = torch.where(allowed.reshape(-1, *[1] * len(shape)), points, interior.to(x))
        values = distribution.log_prob(safe).reshape(len(x), -1).sum(-1)
        return values.masked_fill(~allowed, -math.inf)

    function = PluginFunction(unwrapped, "initial", 0)
    # Whether its density repeats or must be summed over images is unknown: rely on samples.
    if domain.bounded:
        return _sample_start(draw(_STAND_IN_SAMPLES, 0), domain)
    return Start(domain, draw, lambda x: function(x, 0.0))


def _density_start(log_density: Callable[[Tensor], Tensor], domain: Domain) -> Start:
    function = PluginFunction(lambda x, _: log_density(x), "initial log-density of x", 0)

    def log_prob(x: Tensor) -> Tensor:
        values = function(domain.wrap(x), 0.0).nan_to_num(-math.inf, neginf=-math.inf)
        return values.masked_fill(~domain.walls.contain(x), -math.inf) if domain.walls else values

    @lru_cache(4)
    @torch.no_grad()
    def population(size: int, seed: int) -> Tensor:
        return sample_density(log_prob, domain, size, seed)

    def draw(count: int, seed: int) -> Tensor:
        return population(max(count, MIN_POPULATION), seed)[:count].clone()

    return Start(domain, draw, log_prob, normalized=False)
