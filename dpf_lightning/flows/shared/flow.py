"""A Gaussian or uniform base times a factor with shared weights: ln p = ln base + w·Φ - ν.

Each Φ sums over all sites, bonds or particles of a class, so a few weights serve any size. There
is no closed form for the normalisation: ν is a parameter that follows it, and what it misses is
measured afterwards. Walkers follow p by Hamiltonian Monte Carlo, and stand in for samples.
"""

import math
from functools import cached_property

import torch
from torch import Tensor, nn

from ...coordinates.domain import Domain
from ...model.derivatives import divergence, pullback
from ...model.diffusion import Diffusion
from ...particles.engine import Held, advance
from ...particles.grid import Interval, TimeGrid
from ...particles.motion import Motion, Unweighted, fastest_rate
from ...particles.population import GUIDED, Particles
from ...runtime.resampling import systematic_resample
from ...runtime.sampling import derive_seed, random_stream, signs_like
from ...structure.interactions import Interactions
from ..density import Architecture, Costs, Density, Local, picked
from ..hamiltonian import Chains
from .bonds import BondTerms, FarBondTerms
from .pooled import PooledTerms
from .radial import RadialTerms
from .ridges import RidgeTerms
from .terms import Points, Terms

SORTS: dict[str, type[Terms]] = {
    "bonds": BondTerms,
    "far_bonds": FarBondTerms,
    "pooled": PooledTerms,
    "radial": RadialTerms,
    "ridges": RidgeTerms,
}
# Trajectories that follow one step, that reach another θ roughly, and that give fresh samples.
_FOLLOWING, _ROUGH, _FRESH = 2, 8, 32
_RIDGE = 1e-7
# A coordinate is tied to the others if holding them still cuts its variance by more than this.
_TIED = 4.0
_GUIDED_STEP, _GUIDED_STEPS, _GUIDED_REACH = 0.4, (3, 16), 5.0
_BASE = ("centre", "units", "precision", "log_height")
_SAMPLES = ("walkers", "guided", "walkers_theta", "leap")
_CHUNK_FLOATS = 2**21


class SharedFlow(Density):
    """θ holds ν, then the weights in the order in which growth added them.

    Of its tensors, y = units (x - centre) are the standard coordinates. `precision` is the base's,
    as a diagonal or a matrix, and `log_height` its largest value. The walkers are samples at
    `walkers_theta`, and `guided` are points that move as guided particles would.
    """

    family, normalized, longest_change = "shared", False, 0.7
    centre: Tensor
    units: Tensor
    precision: Tensor
    log_height: Tensor
    walkers: Tensor
    guided: Tensor
    walkers_theta: Tensor
    leap: Tensor

    def __init__(self, domain: Domain, found: Interactions, tensors: dict[str, Tensor]) -> None:
        super().__init__()
        self.domain, self.dim, self.found = domain, domain.dim, found
        for name in _BASE + _SAMPLES:
            self.register_buffer(name, tensors[name].clone())
        self.weights = nn.Parameter(self.centre.new_zeros(1))
        self._adopt([])

    def _positions(self, moves: list[str]) -> dict[tuple[str, object], int]:
        positions: dict[tuple[str, object], int] = {}
        for done, sort in enumerate(moves, start=1):
            for key in self._keys(sort, moves[:done].count(sort)):
                positions.setdefault((sort, key), 1 + len(positions))
        return positions

    def _keys(self, sort: str, level: int) -> list[object]:
        if (sort, level) not in self._known_keys:
            self._known_keys[sort, level] = list(SORTS[sort].keys(self.found, self.domain, level))
        return self._known_keys[sort, level]

    @cached_property
    def _known_keys(self) -> dict[tuple[str, int], list[object]]:
        return {}

    def _adopt(self, moves: list[str]) -> None:
        self.moves, self._terms = moves, dict[object, list[tuple[Terms, Tensor]]]()
        size = 1 + len(self._positions(moves))
        self.weights.data = nn.functional.pad(self.weights.data, (0, size - len(self.weights)))

    def terms(self, like: Tensor) -> list[tuple[Terms, Tensor]]:
        """Each sort of terms, with the positions of its weights in θ."""
        if (place := (like.dtype, like.device)) not in self._terms:
            positions, self._terms[place] = self._positions(self.moves), []
            for sort in dict.fromkeys(own for own, _ in positions):
                own = {key: index for (name, key), index in positions.items() if name == sort}
                terms = SORTS[sort](self.found, self.domain, list(own), like)
                self._terms[place].append(
                    (terms, torch.tensor(list(own.values()), device=like.device))
                )
        return self._terms[place]

    @property
    def random_points(self) -> int:
        return len(self.walkers)

    @property
    def costs(self) -> Costs:
        wanted = max(128, min(512, 2**13 // self.dim), min(4096, 4 * self.size))
        return Costs(self._floats, 1, True, 2 ** math.ceil(math.log2(wanted)))

    @property
    def _floats(self) -> int:
        return 8 * self.dim + sum(terms.floats for terms, _ in self.terms(self.centre))

    @property
    def walker_count(self) -> int:
        """More than a step's samples, since moments and ν rest on them."""
        return max(self.costs.samples, 2 ** round(math.log2(min(1024, 2**15 // self.dim + 1))))

    @property
    def least_size(self) -> int:
        return 1

    def larger(self, max_size: int) -> list[tuple[int, Architecture]]:
        # Powers of tied coordinates would follow the noise of their bonds, and then run away.
        is_tied = self.found.ridges and self._base_root is not None
        options = []
        for sort in ["ridges"] if is_tied else sorted(SORTS, key=self.moves.count):
            # A level may add nothing for this system.
            for times in range(1, SORTS[sort].levels - self.moves.count(sort) + 1):
                moves = self.moves + [sort] * times
                if (size := 1 + len(self._positions(moves))) > self.size:
                    options += [(size, self.structure() | {"moves": moves})] * (size <= max_size)
                    break
        return options

    def structure(self) -> Architecture:
        return {"moves": list(self.moves), "interactions": vars(self.found)}

    def restructure(self, structure: Architecture) -> None:
        self._adopt(list(structure["moves"]))
        self.walkers_theta = self.padded(self.walkers_theta)
        if len(self.walkers) < self.walker_count:
            self._walk(self.walkers_theta, derive_seed("more walkers", self.size), _ROUGH)

    def shift(self, like: Tensor) -> Tensor:
        shift = _RIDGE * self.at(like, self.walkers[:64]).jacobian.var(1) + 1e-30
        for terms, positions in self.terms(like):
            shift[positions] += terms.ridge
        return shift

    def at(self, theta: Tensor, x: Tensor) -> "LocalShared":
        return LocalShared(self, theta, x)

    def derivatives(self, theta: Tensor, x: Tensor, order: int, base: bool = True) -> list[Tensor]:
        """ln p (n,), then up to `order` its ∂/∂x_i and ∂²/∂x_i² (n, dim). Or those of θ·J alone.

        They are computed in the precision of θ.
        """
        if len(x) > (chunk := max(16, _CHUNK_FLOATS // self._floats)):
            parts = [self.derivatives(theta, part, order, base) for part in x.split(chunk)]
            return [torch.cat(field) for field in zip(*parts, strict=True)]
        offsets = (x - self.centre).to(theta)
        points, units = self.points(offsets, order), self.units.to(theta)
        sums = [-theta[0].expand(len(x)), *[torch.zeros_like(points.y)] * order]
        for terms, positions in self.terms(theta):
            added = terms.weighted(theta[positions], points)
            sums = [one + other for one, other in zip(sums, added, strict=True)]
        sums[1:] = [field.T * units**k for k, field in enumerate(sums[1:], start=1)]
        if not base or not self.domain.unbounded:
            return [sums[0] + self.log_height * base, *sums[1:]]
        precision = Diffusion(self.precision.to(theta))
        pull = precision.times(offsets)
        own = (self.log_height - (pull * offsets).sum(1) / 2, -pull, -precision.diagonal)
        return [one + other for one, other in zip(sums, own, strict=False)]

    def points(self, offsets: Tensor, order: int) -> Points:
        count = max((terms.count for terms, _ in self.terms(offsets)), default=1)
        units = self.units.to(offsets)
        return Points(self.domain, (offsets * units).T.contiguous(), units, count, order)

    def score_and_log_prob(self, theta: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        log_prob, score = self.derivatives(theta.float(), x, 1)
        return score.to(x), log_prob.to(x)

    def generated(self, direction: Tensor, x: Tensor, drift: Tensor, diffusion: Tensor) -> Tensor:
        if diffusion.ndim == 1:
            _, slopes, bends = self.derivatives(direction.float(), x, 2, base=False)
            return (drift * slopes + diffusion * bends).sum(1)
        signs = signs_like(x, random_stream(int(x.sum().abs() * 2**20), device=x.device))
        probe = Diffusion(diffusion).root_times(signs)
        with torch.enable_grad():
            x = x.detach().requires_grad_()
            slopes = self.derivatives(direction.float(), x, 1, base=False)[1]
            bends = pullback(slopes, x, probe.to(slopes))
        return (drift * slopes.detach() + probe * bends).sum(1)

    def chain_scale(self, x: Tensor) -> Tensor:
        """Where the start ties coordinates closely, as along a chain, they must move together."""
        widths, root = self.domain.scale(x), self._base_root
        return widths if root is None else root.to(x) * (widths / root.norm(dim=1).to(x)).mean()

    @cached_property
    def _base_root(self) -> Tensor | None:
        if self.precision.ndim == 1 or self.domain.bounded:
            return None
        cov = self.precision.double().inverse()
        is_tied = (cov.diagonal() * self.precision.diagonal()).median() > _TIED
        return torch.linalg.cholesky(cov) if is_tied else None

    def place(self, theta: Tensor, z: Tensor, temperature: float = 1.0) -> tuple[Tensor, Tensor]:
        """The walkers that z picks: reweighted if θ is near their own, and else moved there."""
        x = picked(self.walkers, z)
        log_weights = self._log_ratio(theta, x)
        if len(x) > 1 and self._log_ratio(theta, self.walkers[:64]).std() > 2 * self.longest_change:
            return self._annealed(theta, z, _ROUGH), torch.zeros_like(log_weights)
        return x, log_weights

    def draw(self, theta: Tensor, z: Tensor) -> Tensor:
        return self._annealed(theta, z, _FRESH)

    def follow(self, theta: Tensor, seed: int, guided: Motion | None = None, dt: float = 0) -> None:
        self._walk(theta, seed, _FOLLOWING)
        if guided is None:
            return
        x = _repeated(self.guided, self.costs.samples)
        step = _GUIDED_STEP / max(fastest_rate(guided, x[:32]), 1e-30)
        particles = Particles(Unweighted(guided), x[None], seed, scheme=GUIDED)
        count = min(max(math.ceil(2 * dt / step), _GUIDED_STEPS[0]), _GUIDED_STEPS[1])
        grid = TimeGrid.even(Interval(0.0, count * step), count)
        advance(particles, Held(particles.motion), grid)
        # A runaway, which its weight would have removed, is replaced by a walker.
        lines = self.domain.unbounded
        offsets = (particles.x - self.walkers.mean(0)) / self.walkers.std(0)
        is_near = (offsets[:, lines].abs() < _GUIDED_REACH).all(1, keepdim=True)
        self.guided = self.domain.wrap(particles.x.where(is_near, _repeated(self.walkers, len(x))))

    def guided_points(self, z: Tensor) -> Tensor:
        return picked(self.guided, z)

    def mean_jacobian(self, theta: Tensor) -> Tensor:
        rows = self.at(theta, self.walkers).jacobian
        return rows @ ((theta - self.walkers_theta) @ rows).softmax(0)

    def _log_ratio(self, theta: Tensor, x: Tensor) -> Tensor:
        return self.derivatives(theta - self.walkers_theta, x, 0, base=False)[0]

    def _chains(self, x: Tensor) -> Chains:
        return Chains(x, self.chain_scale(self.walkers), float(self.leap))

    def _annealed(self, theta: Tensor, z: Tensor, trajectories: int) -> Tensor:
        """θ moves from the walkers' own during the first half of the trajectories."""
        chains = self._chains(picked(self.walkers, z))
        stream = random_stream(int(z.sum().abs() * 2**30), device=z.device)
        for done in range(1, trajectories + 1):
            between = self.walkers_theta.lerp(theta, min(1.0, 2 * done / trajectories))
            chains = chains.moved(self, between, stream, adapt=4 * done <= 3 * trajectories)
        return self.domain.wrap(chains.x)

    @torch.no_grad()
    def _walk(self, theta: Tensor, seed: int, trajectories: int) -> None:
        stream = random_stream(seed, device=theta.device)
        log_weights = self._log_ratio(theta, self.walkers).nan_to_num(-1e30, -1e30, -1e30)
        count = max(self.walker_count, len(self.walkers))
        chains = self._chains(self.walkers[systematic_resample(log_weights, stream, count)])
        for _ in range(trajectories):
            chains = chains.moved(self, theta, stream)
        self.walkers, self.walkers_theta = self.domain.wrap(chains.x), theta
        self.leap = self.leap.new_tensor(chains.leap)


def _repeated(points: Tensor, count: int) -> Tensor:
    return points[torch.arange(count, device=points.device) % len(points)]


class LocalShared(Local):
    def __init__(self, flow: SharedFlow, theta: Tensor, x: Tensor) -> None:
        self.flow, self.theta, self.x = flow, theta, x
        self._known: list[Tensor] = []

    def _derivative(self, order: int) -> Tensor:
        if len(self._known) <= order:
            self._known = self.flow.derivatives(self.theta, self.x, order)
        return self._known[order]

    @property
    def log_prob(self) -> Tensor:
        return self._derivative(0)

    @property
    def score(self) -> Tensor:
        return self._derivative(1)

    def laplacian(self, diffusion: Diffusion) -> Tensor:
        if diffusion.values.ndim == 1:
            return self._derivative(2) @ diffusion.values
        with torch.enable_grad():
            x = self.x.detach().requires_grad_()
            return divergence(self.flow.at(self.theta, x).score, x, weigh=diffusion.times)

    @cached_property
    def jacobian(self) -> Tensor:
        rows = self.x.new_full((len(self.theta), len(self.x)), -1.0)
        points = self.flow.points(self.x - self.flow.centre, 0)
        for terms, positions in self.flow.terms(self.x):
            rows[positions] = terms.values(points)
        return rows

    def along(self, direction: Tensor) -> Tensor:
        return self.flow.derivatives(direction, self.x, 0, base=False)[0]
