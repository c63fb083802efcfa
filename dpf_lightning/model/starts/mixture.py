"""Importance sampling of a density that may have heavy tails: population Monte Carlo.

The proposal q is a mixture of Gaussians, each with wider copies of itself, fitted by
expectation-maximisation to samples and then to its own weighted points.
Bounded coordinates are first stretched over the whole line.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ...coordinates.domain import Domain
from ...runtime.sampling import CPU, derive_seed, normal_points

# The widths of a component's copies, and their shares. The widest see the farthest tails.
_WIDTHS = (1.0, 1.5, 3.0, 10.0, 100.0, 1e4, 1e6)
_SHARES = (0.86, 0.1, 0.025, 0.008, 0.003, 0.002, 0.002)
_MAX_COMPONENTS = 16
# A component this many widths out gets spokes of these lengths, relative to its distance.
_SPOKE_REACH, _SPOKE_LENGTHS, _MAX_SPOKES = 5.0, (0.25, 1.0, 4.0, 16.0), 12
_BATCH = 2**15
_MIN_BATCHES = 16
_HEAVY = 10.0
_MAX_NUMBERS = 2**30


class Mixture:
    """A proposal for the density `log_prob`, of which x (n, dim) are rough samples."""

    def __init__(self, log_prob: Callable[[Tensor], Tensor], domain: Domain, x: Tensor) -> None:
        self.target, self.domain = log_prob, domain
        self._widths = x.new_tensor(_WIDTHS)
        self._log_shares = x.new_tensor(_SHARES).log()
        self._batches: dict[int, tuple[float, float]] = {}
        u, dim = domain.to_normal(x), domain.dim
        centre = u.median(0).values
        self._width = (1.5 * (u - centre).abs().median(0).values).clamp_min(1e-150)
        count = max(1, min(_MAX_COMPONENTS, 4 + 4 * dim, len(x) // (4 * dim**2)))
        squashed = ((u - centre) / self._width).asinh()
        # Half of the components begin in the bulk, and half ever farther out.
        levels = 1 - torch.logspace(-0.3, -3, count // 2, device=CPU)
        far = squashed.norm(dim=1).argsort()[(levels * (len(x) - 1)).long()]
        seeds = torch.cat([squashed[: count - len(far)], squashed[far]])
        members = torch.nn.functional.one_hot(torch.cdist(squashed, seeds).argmin(1), count).to(x)
        self._maximize(u, members, members)
        self._fit(u, torch.ones_like(u[:, 0]), 16)
        for round_ in range(2):
            self._add_spokes()
            u, log_weights = self._weighted(_BATCH, derive_seed("mixture", round_))
            weights = log_weights.softmax(0)
            # Weights that a few points dominate would teach less than the samples did.
            if (effective := float(1 / weights.square().sum())) > 4 * dim * count:
                self._fit(u, effective * weights, 4)
        self._add_spokes()

    def draw(self, count: int, seed: int) -> tuple[Tensor, Tensor]:
        """Points x, and ln(ρ/q) there: its exponential's mean is the density's integral."""
        u, log_weights = self._weighted(count, seed)
        return self.domain.from_normal(u), log_weights

    def log_integral(self, error_goal: float, seed: int) -> tuple[float, float]:
        """ln ∫ρ and its error, from as many batches as the goal needs, within a limit."""
        limit = _MAX_NUMBERS // (_BATCH * len(self._means) * (self.domain.dim + len(_WIDTHS)))
        used = 0
        while True:
            used += _MIN_BATCHES
            batches = [self._batch(derive_seed(seed, "integral", index)) for index in range(used)]
            logs, rare = self._widths.new_tensor(batches).T
            value = float(logs.logsumexp(0)) - math.log(used)
            noise = float(max((logs - value).exp().std(), logs.std())) / math.sqrt(used)
            # Mass that only a few heavy points found is probably matched by as much that none did.
            unseen = float(rare.mean())
            if noise <= max(error_goal, unseen) / 1.5 or used >= limit:
                return value, math.hypot(noise, unseen)

    def _batch(self, seed: int) -> tuple[float, float]:
        """ln of a batch's mean weight, and the share of it that exceeds the usual by far."""
        if seed not in self._batches:
            log_weights = self._weighted(_BATCH, seed)[1]
            excess = (log_weights.softmax(0) - _HEAVY / _BATCH).clamp_min(0).sum()
            self._batches[seed] = float(log_weights.logsumexp(0)) - math.log(_BATCH), float(excess)
        return self._batches[seed]

    def _weighted(self, count: int, seed: int) -> tuple[Tensor, Tensor]:
        z = normal_points(count, self.domain.dim + 1, seed)
        shares = (self._log_shares[:, None] + self._log_weights).exp().flatten().cumsum(0)
        chosen = torch.searchsorted(shares, torch.special.ndtr(z[:, 0].contiguous()) * shares[-1])
        copy, component = chosen // len(self._means), chosen % len(self._means)
        u = self._widths[copy, None] * z[:, 1:]
        for index, (mean, root) in enumerate(zip(self._means, self._roots, strict=True)):
            u[component == index] = mean + u[component == index] @ root.T
        log_q = torch.cat([self._joint(part).logsumexp((0, 1)) for part in u.split(2048)])
        with torch.no_grad():
            log_weights = (
                self.target(self.domain.from_normal(u)) + self.domain.log_stretch(u) - log_q
            )
        return u, log_weights.nan_to_num(-math.inf, -math.inf, -math.inf)

    def _joint(self, u: Tensor) -> Tensor:
        """ln of each copy's and component's share of q at u: (copies, components, n)."""
        dim = u.shape[1]
        squares = (self._inverse_roots @ (u - self._means[:, None]).mT).square().sum(1)
        log_scale = self._log_weights - self._roots.diagonal(0, 1, 2).log().sum(1)
        constant = (self._log_shares - dim * self._widths.log())[:, None] + log_scale
        constant = constant[..., None] - dim / 2 * math.log(2 * math.pi)
        return torch.addcmul(constant, squares, -0.5 / self._widths[:, None, None] ** 2)

    def _fit(self, u: Tensor, weights: Tensor, iterations: int) -> None:
        for _ in range(iterations):
            shares = (
                self._joint(u).flatten(0, 1).softmax(0).view(len(_WIDTHS), -1, len(u)) * weights
            )
            self._maximize(u, shares.sum(0).T, (shares / self._widths[:, None, None] ** 2).sum(0).T)

    def _maximize(self, u: Tensor, members: Tensor, precisions: Tensor) -> None:
        """From each point's membership (n, components), and that over its copy's squared width."""
        totals = members.sum(0)
        kept = totals > 1e-6 * totals.sum()
        totals, precisions = totals[kept], precisions[:, kept].T
        self._means = precisions @ u / precisions.sum(1, keepdim=True)
        offsets = u - self._means[:, None]
        scatter = (offsets.mT * precisions[:, None]) @ offsets
        self._largest = int(totals.argmax())
        # A component with few members borrows the shape of the largest.
        typical = scatter[self._largest] / totals.max() + 1e-10 * self._width.square().diag()
        borrowed = u.shape[1] + 2
        covariances = (scatter + borrowed * typical) / (totals + borrowed)[:, None, None]
        self._set(covariances, totals / totals.sum())

    def _add_spokes(self) -> None:
        """Copies of the largest component, stretched towards the most outlying ones and beyond.

        A tail along one axis is a thin tube, which copies that are wider in every direction miss.
        """
        root, inverse = self._roots[self._largest], self._inverse_roots[self._largest]
        offsets = (self._means - self._means[self._largest]) @ inverse.T
        extents = torch.cat([inverse @ self._roots, offsets[..., None]], 2)
        directions, reaches, _ = torch.linalg.svd(extents, full_matrices=False)
        spokes: list[Tensor] = []
        for index in reaches[:, 0].argsort(descending=True).tolist():
            spoke = directions[index, :, 0]
            is_new = all((spoke @ other).abs() < 0.95 * other.norm() for other in spokes)
            if reaches[index, 0] > _SPOKE_REACH and is_new:
                spokes.append(spoke * reaches[index, 0])
        stretches = [root @ spoke * length for spoke in spokes for length in _SPOKE_LENGTHS]
        if not stretches or len(root) == 1:
            return
        added = torch.stack([root @ root.T + line.outer(line) for line in stretches[:_MAX_SPOKES]])
        self._means = torch.cat([self._means, self._means[self._largest].expand(len(added), -1)])
        shares = torch.cat([self._log_weights.exp(), added.new_full((len(added),), 0.003)])
        self._set(torch.cat([self._roots @ self._roots.mT, added]), shares)

    def _set(self, covariances: Tensor, shares: Tensor) -> None:
        covariances = covariances + 1e-12 * covariances.diagonal(0, 1, 2).diag_embed()
        self._roots = torch.linalg.cholesky_ex(covariances).L
        self._inverse_roots = torch.linalg.inv_ex(self._roots).inverse
        # Rare components get a little more than their share, so that none is undersampled.
        self._log_weights = (shares + 0.02 / len(shares)).log().log_softmax(0)
