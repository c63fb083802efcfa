"""The family for interacting systems: weights shared between sites, bonds or particles."""

import math
from typing import Any

import torch

from ...model.diffusion import Diffusion
from ...runtime.sampling import derive_seed
from ...structure.interactions import Interactions
from ..context import FlowContext, Residual
from .flow import SharedFlow


def start(context: FlowContext, residual: Residual) -> SharedFlow:
    assert context.operator is not None and context.interactions is not None
    initial, domain, found = context.operator.dynamics.start, context.domain, context.interactions
    assert initial.normal is not None and initial.log_prob is not None
    centre, cov, lines = initial.middle, initial.normal[1], domain.unbounded
    units = domain.standard(lambda kind: kind.units, centre)[domain.positions]
    sites, precision = torch.tensor(found.sites, device=centre.device)[lines], 0 * centre
    if lines:
        # Sites that share weights must share their units too.
        units[lines] = (sites.bincount(Diffusion(cov).diagonal) / sites.bincount())[sites].rsqrt()
    if cov.ndim == 1:
        precision[lines] = 1 / cov
    else:
        precision, axes = precision.diag(), sites.new_tensor(lines)
        precision[axes[:, None], axes] = torch.linalg.inv(cov)
    tensors = {
        "centre": centre,
        "units": units,
        "precision": precision,
        "log_height": initial.log_prob(centre[None])[0],
        "walkers": centre[None],
        "guided": centre[None],
        "walkers_theta": centre.new_zeros(1),
        "leap": centre.new_tensor(1 / math.sqrt(math.sqrt(16 * domain.dim))),
    }
    sized = SharedFlow(domain, found, tensors)
    walkers = initial.draw(sized.walker_count, derive_seed(context.settings.seed, "walkers"))
    guided = initial.draw(sized.costs.samples, derive_seed(context.settings.seed, "guided"))
    flow = SharedFlow(domain, found, tensors | {"walkers": walkers, "guided": guided})
    # Polynomials would gain a little on such bonds first, and then only be in the way.
    flow.restructure({"moves": ["ridges"] * bool(found.ridges)})
    return flow


def restore(stored: dict[str, Any], context: FlowContext) -> SharedFlow:
    found = Interactions(**stored["structure"]["interactions"])
    flow = SharedFlow(context.domain, found, stored["tensors"])
    flow.restructure(stored["structure"])
    return flow
