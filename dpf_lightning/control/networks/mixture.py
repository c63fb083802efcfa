"""The term of u for several routes, whose left functions add: u = ln Σ exp(u_k + a_k).

No one network could be fitted to the front at which one route takes over from another.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import nn

from .inputs import Embedding, Inputs
from .patches import Patches
from .terms import Clock, Jet, Term, Weights, derivatives_of, zeros


class Mixture(Term):
    """The logarithm of a sum of left functions, one for each route.

    Each of the `routes` is the sum of its terms. `levels` holds a_k on the basis in time.
    """

    def __init__(
        self,
        embedding: Embedding,
        patches: Patches,
        units: int,
        functions: int,
        routes: Sequence[Sequence[Term]],
    ) -> None:
        super().__init__(embedding, patches, units, functions)
        self.routes, self.parts = routes, nn.ModuleList(map(nn.ModuleList, routes))
        self.levels = zeros(functions, len(routes))

    def description(self) -> dict[str, Any]:
        routes = [[term.description() for term in terms] for terms in self.routes]
        return super().description() | {"routes": routes}

    @property
    def floats(self) -> int:
        each = self.embedding.domain.dim
        return sum(term.floats + each for terms in self.routes for term in terms)

    def initialize(self, inputs: Inputs, size: float, stream: torch.Generator) -> None:
        """Its routes have been fitted one by one."""

    def weights(self, clock: Clock) -> Weights:
        assert clock.rates is not None
        return {"levels": clock.basis @ self.levels, "rates": clock.rates @ self.levels} | {
            f"{route}.{place}.{name}": own
            for route, terms in enumerate(self.routes)
            for place, term in enumerate(terms)
            for name, own in term.weights(clock).items()
        }

    def jet(self, weights: Weights, inputs: Inputs, order: int) -> Jet:
        values, slopes, sources = [], [], []
        for route, terms in enumerate(self.routes):
            own = [
                (term, _own(weights, term, f"{route}.{place}.")) for place, term in enumerate(terms)
            ]
            values.append(derivatives_of(own, inputs, 0).value + weights["levels"][:, route, None])
            _, slope, source = derivatives_of(own, inputs, order)
            slopes.append(slope)
            if order >= 2:
                sources.append(source + weights["rates"][:, route, None] + inputs.energy(slope))
        stacked, nothing = torch.stack(values), torch.zeros_like(inputs.values)
        shares = stacked.softmax(0)
        slope = (shares[..., None] * torch.stack(slopes)).sum(0)
        if order >= 2:
            return Jet(
                0.0, nothing, (shares * torch.stack(sources)).sum(0) - inputs.energy(slope), slope
            )
        return Jet(stacked.amax(0) - shares.amax(0).log(), nothing, 0.0, slope)


def _own(weights: Weights, term: Term, prefix: str) -> Weights:
    own = {
        name.removeprefix(prefix): one for name, one in weights.items() if name.startswith(prefix)
    }
    return term.spread_out(own)
