"""u as a sum of terms, and the left function that it is at one instant."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn

from ...coordinates.domain import Domain
from ...model.diffusion import Diffusion
from ...particles.motion import LeftFunction
from .harmonic import Harmonic
from .inputs import Embedding, Inputs
from .mixture import Mixture
from .pairs import Pairs
from .patches import Patches
from .projected import Projected
from .terms import Clock, Derivatives, Pool, Sum, Term, Weights, derivatives_of

TERMS: dict[str, type[Term]] = {
    kind.__name__: kind for kind in (Sum, Pool, Pairs, Projected, Harmonic, Mixture)
}
# The weights whose first axis is the basis in time.
_TIMED = ("shift", "outer", "quadratic", "amplitude", "even", "odd", "matrices", "levels")
# Chunks of about this many numbers stay in the processor's cache.
_CHUNK_FLOATS = 2**20


class LeftNetwork(nn.Module):
    """u as a sum of terms, at any time of a course."""

    def __init__(self, embedding: Embedding, terms: Sequence[Term]) -> None:
        super().__init__()
        self.embedding, self.terms = embedding, list(terms)
        self.parts = nn.ModuleList(terms)

    @property
    def floats(self) -> int:
        return sum(term.floats for term in self.terms)

    @property
    def size(self) -> int:
        return sum(weights.numel() for weights in self.parameters())

    def at(self, clock: Clock) -> "LearnedLeft":
        return LearnedLeft(self, [term.weights(clock) for term in self.terms])

    forward = at

    @staticmethod
    def is_timed(name: str) -> bool:
        return name.endswith(_TIMED)

    def stored(self) -> dict[str, Any]:
        return {
            "flat": self.embedding.flat,
            "functions": self.terms[0].functions,
            "terms": [term.description() for term in self.terms],
            "tensors": {name: value.cpu().clone() for name, value in self.state_dict().items()},
        }

    @classmethod
    def restored(cls, stored: dict[str, Any], domain: Domain) -> "LeftNetwork":
        embedding = Embedding(domain, stored["flat"])
        terms = [_described(embedding, stored["functions"], one) for one in stored["terms"]]
        network = cls(embedding, terms).double()
        network.load_state_dict(stored["tensors"])
        return network


def _described(embedding: Embedding, functions: int, description: dict[str, Any]) -> Term:
    """A term with empty weights."""
    own: dict[str, Any] = description | {
        "patches": Patches(**description["patches"]),
        "functions": functions,
    }
    kind, is_held = TERMS[own.pop("kind")], own.pop("is_held")
    if routes := own.get("routes"):
        own["routes"] = [
            [_described(embedding, functions, one) for one in terms] for terms in routes
        ]
    term = kind(embedding, **own)
    return term.requires_grad_(False) if is_held else term


class LearnedLeft(LeftFunction):
    """A network at some times.

    It serves one D. As a `LeftFunction` it needs a clock of one time.
    """

    def __init__(self, network: LeftNetwork, weights: list[Weights]) -> None:
        self._network, self._named = network, weights
        self._embedding, self._chunk = network.embedding, max(32, _CHUNK_FLOATS // network.floats)
        self.weights: Sequence[Tensor] = [tensor for own in weights for tensor in own.values()]

    @cached_property
    def _terms(self) -> list[tuple[Term, Weights]]:
        pairs = zip(self._network.terms, self._named, strict=True)
        return [(term, term.spread_out(own)) for term, own in pairs]

    def having(self, weights: Sequence[Tensor]) -> "LearnedLeft":
        """The same network with other `weights`, such as those of another time."""
        remaining = iter(weights)
        named = [{name: next(remaining) for name in names} for names in self._named]
        return LearnedLeft(self._network, named)

    def derivatives(self, x: Tensor, diffusion: Diffusion | None, order: int) -> Derivatives:
        """For x (times, n, dim). `Term.jet` explains the order."""
        return derivatives_of(self._terms, Inputs(self._embedding, x, diffusion), order)

    def _in_chunks(self, x: Tensor, diffusion: Diffusion | None, order: int) -> list[Derivatives]:
        def own(rows: slice) -> Diffusion | None:
            varies = diffusion is not None and diffusion.varies
            return Diffusion(diffusion.values[None, rows]) if diffusion and varies else diffusion

        size = -(-len(x) // max(1, round(len(x) / self._chunk))) if x.is_cpu else len(x)
        chunks = (slice(start, start + size) for start in range(0, len(x), size))
        return [self.derivatives(x[None, rows], own(rows), order) for rows in chunks]

    def log(self, x: Tensor) -> Tensor:
        return torch.cat([part.value[0] for part in self._in_chunks(x, None, 0)]).double()

    def slope(self, x: Tensor) -> Tensor:
        return torch.cat([part.slope[0] for part in self._in_chunks(x, None, 1)])

    def slope_and_source(self, x: Tensor, diffusion: Diffusion) -> tuple[Tensor, Tensor]:
        _, slopes, sources = zip(*self._in_chunks(x, diffusion, 2), strict=True)
        return torch.cat(slopes, 1)[0], torch.cat(sources, 1)[0]


@dataclass(frozen=True)
class Faded(LeftFunction):
    """u times a `strength`, which changes at a `rate`."""

    left: LeftFunction
    strength: float
    rate: float

    def log(self, x: Tensor) -> Tensor:
        return self.strength * self.left.log(x)

    def slope(self, x: Tensor) -> Tensor:
        return self.strength * self.left.slope(x)

    def slope_and_source(self, x: Tensor, diffusion: Diffusion) -> tuple[Tensor, Tensor]:
        slope, source = self.left.slope_and_source(x, diffusion)
        return self.strength * slope, self.strength * source + self.rate * self.left.log(x)
