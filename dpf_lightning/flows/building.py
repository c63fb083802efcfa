"""Making a flow: at the initial density, or from a checkpoint."""

from typing import Any

import normflows
import torch
from torch import Tensor

from ..errors import InputError
from ..sampling import CPU, derive_seed
from ..settings import FlowSettings
from ..systems.calling import default_dtype
from ..systems.domain import Domain
from ..systems.protocol import just_after
from ..systems.tilt import TiltedOperator
from .adaptive import AdaptiveFlow
from .affine import AffineLayer
from .axes import collective_modes
from .density import Density
from .external import ExternalFlow
from .neural import neural_model


def initial_affine(
    operator: TiltedOperator, samples: Tensor | None, rank: int | None
) -> AffineLayer:
    """A layer with the start's mean and covariance; low-rank if given a `rank`."""
    domain, normal = operator.dynamics.domain, operator.dynamics.start.normal
    if normal is not None:
        mean, cov = normal
    else:
        assert samples is not None
        lines = samples[:, domain.lines]
        mean = lines.mean(0)
        centred = lines - mean
        cov = centred.square().mean(0) if rank is not None else centred.T @ centred / len(lines)
    if cov.ndim == 1:
        axes = cov.rsqrt()
    else:
        root, failed = torch.linalg.cholesky_ex(cov)
        if failed:
            raise InputError(
                "initial samples lie in a plane; a flow needs spread in every direction"
            )
        axes = torch.linalg.inv(root)
    if rank is None:
        return AffineLayer(domain, mean, axes)
    diagonal = AffineLayer(domain, mean, axes, mean.new_zeros(len(mean), 0))
    return collective_modes(operator, diagonal, just_after(0.0), rank)


def neural_flow(
    settings: FlowSettings, domain: Domain, seed: int, model: normflows.NormalizingFlow | None
) -> ExternalFlow:
    if model is not None:
        return ExternalFlow(model, domain)
    if settings.kind == "realnvp" and domain.circles:
        raise InputError(
            "flow.kind realnvp has no periodic coordinates: use auto or wrapped_spline"
        )
    with torch.random.fork_rng(devices=[]), default_dtype(torch.float64), CPU:
        torch.default_generator.manual_seed(derive_seed(seed, "weights"))
        return ExternalFlow(neural_model(settings, domain.dim), domain)


def flow_state(flow: Density) -> dict[str, Any]:
    return {"structure": flow.structure(), "tensors": dict(flow.state_dict())}


def stored_affine(tensors: dict[str, Tensor], domain: Domain) -> AffineLayer:
    origin, axes = tensors["affine.origin"], tensors["affine.axes"]
    return AffineLayer(domain, origin, axes, tensors.get("affine.modes"))


def restored_flow(
    state: dict[str, Any],
    settings: FlowSettings,
    domain: Domain,
    model: normflows.NormalizingFlow | None = None,
) -> Density:
    tensors = state["tensors"]
    flow: Density
    if "affine.origin" in tensors:
        flow = AdaptiveFlow(stored_affine(tensors, domain))
    elif settings.kind == "custom" and model is None:
        raise InputError("this run used a normflows model of your own: pass one like it as flow=")
    else:
        flow = neural_flow(settings, domain, 0, model)
    flow.restructure(state["structure"])
    flow.to(next(tensor.dtype for tensor in tensors.values() if tensor.is_floating_point()))
    flow.load_state_dict(tensors)
    return flow
