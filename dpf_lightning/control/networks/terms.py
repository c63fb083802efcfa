"""The terms of u: one layer of units on each patch, whose derivatives are matrix products.

With z a patch's inputs and a = W z + c, a term is one of

    Σ_patches z·Qz / 2 + v·sqrt(1 + a²)        or        v ln Σ_patches Σ_units exp a.

The second is a pool. It follows whichever patch is ahead, as a bound state or a nucleus requires.
W is constant, and Q, v and c are sums over a basis in time.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import asdict, replace
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ...runtime.sampling import CPU, randn_like
from .inputs import Embedding, Inputs, rows_at
from .patches import Patches

Weights = dict[str, Tensor]
# Of each input's variance. It keeps inputs that depend on one another apart.
_RIDGE = 1e-3
_FEW_INPUTS = 18


class Jet(NamedTuple):
    """u (times, n), its gradient by the rows, and ∂_t u + D:∇∇u without the rows' own bends.

    `by_x` is a further part of the gradient, by coordinates that were read without the rows.
    """

    value: Tensor | float
    by_rows: Tensor
    source: Tensor | float
    by_x: Tensor | float = 0.0


class Derivatives(NamedTuple):
    """u (times, n), ∇u (times, n, dim), and ∂_t u + D:∇∇u, as far as they were asked for."""

    value: Tensor
    slope: Tensor
    source: Tensor


class Clock(NamedTuple):
    """The basis in time (times, functions), and its `rates` unless it is constant."""

    basis: Tensor
    rates: Tensor | None


class Term(nn.Module, ABC):
    """One summand of u.

    `functions` is the size of the basis in time, and zero for a constant u.
    """

    def __init__(self, embedding: Embedding, patches: Patches, units: int, functions: int) -> None:
        super().__init__()
        self.embedding, self.patches, self.units = embedding, patches, units
        self.functions = functions

    def description(self) -> dict[str, Any]:
        own = {"patches": asdict(self.patches), "units": self.units, "is_held": self.is_held}
        return {"kind": type(self).__name__} | own

    @property
    def is_held(self) -> bool:
        """Whether no further training may change it."""
        return not any(weights.requires_grad for weights in self.parameters())

    @property
    @abstractmethod
    def floats(self) -> int:
        """Roughly how many numbers a point takes, and with that how much time."""

    @abstractmethod
    def initialize(self, inputs: Inputs, size: float, stream: torch.Generator) -> None:
        """Fit the units to a cloud. The term is zero, and expected to grow to about this size."""

    @abstractmethod
    def weights(self, clock: Clock) -> Weights:
        """Those that depend on the time have it as their first axis."""

    def spread_out(self, weights: Weights) -> Weights:
        """As `jet` takes them. A kernel reads shared ones in place of their copies."""
        return dict(weights)

    @abstractmethod
    def jet(self, weights: Weights, inputs: Inputs, order: int) -> Jet:
        """Order 0 gives the value, 1 the gradient, and 2 the gradient and the source."""


def derivatives_of(
    terms: Sequence[tuple[Term, Weights]], inputs: Inputs, order: int
) -> Derivatives:
    """Of the terms' sum."""
    first, *others = (term.jet(weights, inputs, order) for term, weights in terms)
    value, by_rows, source, by_x = (
        sum(parts, own) for own, *parts in zip(first, *others, strict=True)
    )
    source = source + inputs.bending(by_rows) if order >= 2 else source
    slope = inputs.gradient(by_rows)
    return Derivatives(value, slope + by_x if isinstance(by_x, Tensor) else slope, source)


class _Layer(Term):
    """One layer of units on each patch.

    Weights act on whitened inputs, so that one learning rate serves any system.
    """

    rows: Tensor
    classes: Tensor
    is_mean: Tensor
    whitening: Tensor
    size: Tensor

    def __init__(self, embedding: Embedding, patches: Patches, units: int, functions: int) -> None:
        # Taking out a flat direction would tie a patch's noise to that of the others' mean.
        patches = replace(patches, see_others=patches.see_others and embedding.flat is None)
        super().__init__(embedding, patches, units, functions)
        own = [[row for axis in one for row in embedding.rows_of[axis]] for one in patches.members]
        most, copies = max(map(len, own)), 1 + patches.see_others
        # The row of ones pads the smaller patches, and gives every unit its bias.
        rows = [(one + [embedding.size] * most)[:most] * copies + [embedding.size] for one in own]
        self.count, self.width, classes = len(rows), len(rows[0]), 1 + max(patches.classes)
        is_mean = [most <= slot < copies * most for slot in range(self.width)]
        for name, value in {"rows": rows, "classes": patches.classes, "is_mean": is_mean}.items():
            self.register_buffer(name, torch.tensor(value, device=CPU), persistent=False)
        self.register_buffer("whitening", torch.zeros(classes, self.width, self.width, device=CPU))
        self.register_buffer("size", torch.ones((), device=CPU))
        self.hidden = zeros(classes, units, self.width)
        self.shift = zeros(functions, classes, units)

    @property
    def floats(self) -> int:
        products = self.width * (self.units + self.width) // 24
        return self.count * (self.units + self.width + products)

    @property
    def _caution(self) -> float:
        """Adam moves all weights alike, which among many inputs adds up to a large change."""
        return min(1.0, _FEW_INPUTS / self.width) ** 0.5

    def initialize(self, inputs: Inputs, size: float, stream: torch.Generator) -> None:
        z, directions = self._gathered(inputs).double(), []
        for kind, whitening in enumerate(self.whitening):
            own = z[:, self.classes == kind, :-1].movedim(2, 0).flatten(1)
            mean, cov = own.mean(1), own.cov().view(len(own), -1)
            is_fixed = cov.diagonal() <= 1e-12 * mean.square()
            root = torch.linalg.cholesky(cov + (_RIDGE * cov.diagonal() + is_fixed).diag())
            inverse = root.inverse() * ~is_fixed[:, None] * ~is_fixed
            whitening[:-1, :-1], whitening[:-1, -1], whitening[-1, -1] = inverse, -inverse @ mean, 1
            # Each input, and what is new in it beside the earlier ones, such as a bond's length.
            both = root / root.norm(dim=1, keepdim=True), torch.ones_like(mean).diag()
            directions.append(torch.stack(both, 1)[~is_fixed].flatten(0, 1))
        noise = randn_like(self.hidden, stream)
        noise[..., :-1] *= 0.3 / self.width**0.5
        for own, start in zip(noise, directions, strict=True):
            own[:, :-1] += start[self._first_directions(len(start))].to(own) if len(start) else 0.0
        self.hidden.copy_(noise * self.width**0.5 / self._caution)
        self.size.fill_(size)

    def _first_directions(self, count: int) -> list[int]:
        """A lone patch has all inputs to cover. Among many, each has its own first ones."""
        if self.count == 1:
            return [(2 * unit + 2 * unit // count % 2) % count for unit in range(self.units)]
        return [(unit // 2) % min(count, max(4, self.units // 4)) for unit in range(self.units)]

    @property
    def matrix(self) -> Tensor:
        """W for each class, with c in its last column."""
        return self.hidden @ self.whitening * (self._caution / self.width**0.5)

    def take(self, matrix: Tensor) -> None:
        hidden = matrix.double() @ torch.linalg.pinv(self.whitening.double())
        self.hidden.copy_(hidden * (self.width**0.5 / self._caution))

    def _hidden(self, clock: Clock) -> Weights:
        matrix = self.matrix
        if clock.rates is None:
            return {"matrix": matrix}
        shift, rate = (torch.tensordot(part, self.shift, 1) for part in (clock.basis, clock.rates))
        return {"matrix": matrix, "shift": shift, "shift_rate": rate}

    def spread_out(self, weights: Weights) -> Weights:
        """From the classes to the patches."""
        return {
            name: own.index_select(int(name != "matrix"), self.classes) if own.ndim > 2 else own
            for name, own in weights.items()
        }

    def _gathered(self, inputs: Inputs) -> Tensor:
        return self._with_means(rows_at(inputs.values, self.rows), self.is_mean)

    def _activations(self, weights: Weights, z: Tensor) -> Tensor:
        a = weights["matrix"] @ z
        return a.add_(weights["shift"][..., None]) if "shift" in weights else a

    def _scattered(self, by_inputs: Tensor, inputs: Inputs) -> Tensor:
        by_inputs = self._with_means(by_inputs, self.is_mean).flatten(1, 2)
        return torch.zeros_like(inputs.values).index_add_(1, self.rows.flatten(), by_inputs)

    def _with_means(self, own: Tensor, is_mean: Tensor, power: int = 1) -> Tensor:
        if not self.patches.see_others:
            return own
        others = (own.sum(1, keepdim=True) - own) * (self.count - 1) ** -power
        return others.where(is_mean[:, None], own)

    @cached_property
    def _pairs(self) -> dict[bool, Tensor]:
        """Those of inputs that noise moves together, by whether D is diagonal."""
        axes, is_mean = self.embedding.axes[self.rows.cpu()[:, :-1]], self.is_mean.cpu()[:-1]
        alike = (is_mean[:, None] == is_mean).triu()
        same = (axes[:, :, None] == axes[:, None]).any(0)
        return {False: alike.nonzero().T, True: (alike & same).nonzero().T}

    def _curvature(self, weights: Weights, inputs: Inputs, bends: Tensor) -> Tensor:
        """Q:S + Σ bends w·Sw over the units, where S is the diffusion of a patch's inputs."""
        matrix, quadratic = weights["matrix"], weights.get("quadratic")
        if self.embedding.is_linear and not inputs.diffusion_varies:
            if "spreads" not in weights:
                spread = inputs.spread(self.rows[:, :, None], self.rows[:, None])[0, ..., 0]
                if self.patches.see_others:
                    share = torch.where(self.is_mean, 1 / (self.count - 1), 1.0).to(spread)
                    spread = spread * share * (self.is_mean[:, None] == self.is_mean)
                weights["spreads"] = (matrix @ spread * matrix).sum(-1) * weights.get("outer", 1.0)
                if quadratic is not None:
                    weights["trace"] = (quadratic * spread).sum((1, 2, 3))[:, None]
            return summed(weights["spreads"], bends) + weights.get("trace", 0.0)
        a, b = self._pairs[inputs.diffusion.values.ndim == 1].to(matrix.device)
        spread = inputs.spread(self.rows[:, a], self.rows[:, b]) * (1 + (a != b))[:, None]
        if "products" not in weights:
            products = (matrix[..., a] * matrix[..., b]).mT
            outer = weights.get("outer")
            weights["products"] = products if outer is None else products * outer[:, :, None]
        hessian = weights["products"] @ bends
        hessian = hessian if quadratic is None else hessian + quadratic[..., a, b, None]
        return (hessian * self._with_means(spread, self.is_mean[a], power=2)).sum((1, 2))


class Sum(_Layer):
    """A quadratic form and smooth ridges, summed over the patches."""

    def __init__(self, embedding: Embedding, patches: Patches, units: int, functions: int) -> None:
        super().__init__(embedding, patches, units, functions)
        self.outer = zeros(max(1, functions), *self.hidden.shape[:2])
        self.quadratic = zeros(max(1, functions), *self.whitening.shape)

    def weights(self, clock: Clock) -> Weights:
        weights, size = self._hidden(clock), self.size * self._caution**2 / self.count**0.5
        for suffix, basis in {"": clock.basis, "_rate": clock.rates}.items():
            if basis is not None:
                half = torch.tensordot(basis * size / self.width, self.quadratic, 1)
                half = self.whitening.mT @ half @ self.whitening
                weights["quadratic" + suffix] = half + half.mT
                outer = torch.tensordot(basis * size / self.units**0.5, self.outer, 1)
                weights["outer" + suffix] = outer
        weights["back"] = (weights["matrix"] * weights["outer"][..., None]).mT
        return weights

    def jet(self, weights: Weights, inputs: Inputs, order: int) -> Jet:
        z = self._gathered(inputs)
        a, pull = self._activations(weights, z), weights["quadratic"] @ z
        square = torch.addcmul(a.new_ones(()), a, a)
        inverse = square.rsqrt()
        slopes = a * inverse
        by_rows = self._scattered(pull + weights["back"] @ slopes, inputs)
        value: Tensor | float = 0.0
        source: Tensor | float = 0.0
        if order == 0:
            value = (z * pull).sum((1, 2)) / 2 + summed(weights["outer"], square * inverse)
        if order >= 2:
            source = self._curvature(weights, inputs, inverse * inverse * inverse)
        if order >= 2 and "shift" in weights:
            source = source + (weights["quadratic_rate"] @ z * z).sum((1, 2)) / 2
            source = source + summed(weights["outer_rate"], square * inverse)
            source = source + summed(weights["outer"] * weights["shift_rate"], slopes)
        return Jet(value, by_rows, source)


class Pool(_Layer):
    """A soft maximum over all units of all patches."""

    def __init__(self, embedding: Embedding, patches: Patches, units: int, functions: int) -> None:
        super().__init__(embedding, patches, units, functions)
        self.amplitude = zeros(max(1, functions), 1)

    def weights(self, clock: Clock) -> Weights:
        weights = self._hidden(clock) | {"amplitude": clock.basis @ self.amplitude}
        return weights if clock.rates is None else weights | {"rate": clock.rates @ self.amplitude}

    def jet(self, weights: Weights, inputs: Inputs, order: int) -> Jet:
        a = self._activations(weights, self._gathered(inputs))
        shares, amplitude = a.flatten(1, 2).softmax(1).view_as(a), weights["amplitude"]
        by_rows = self._scattered(weights["matrix"].mT @ shares, inputs)
        pooled: Tensor | float = 0.0
        source: Tensor | float = 0.0
        if order == 0 or (order == 2 and "shift" in weights):
            pooled = a.amax((1, 2)) - shares.amax((1, 2)).log()
        if order >= 2:
            source = self._curvature(weights, inputs, shares) - inputs.squared(by_rows)
            if "shift" in weights:
                source = source + summed(weights["shift_rate"], shares)
            source = amplitude * source + weights.get("rate", 0.0) * pooled
        return Jet(amplitude * pooled, amplitude[..., None] * by_rows, source)


def zeros(*shape: int) -> nn.Parameter:
    return nn.Parameter(torch.zeros(shape, device=CPU))


def summed(weights: Tensor, units: Tensor) -> Tensor:
    """Over patches and units: from (times, patches, units) and (times, patches, units, n)."""
    return (weights.flatten(-2).unsqueeze(-2) @ units.flatten(1, 2))[:, 0]
