"""The paper's neural flows, and a user's own normflows model."""

from typing import Any

import torch

from ...errors import InputError
from ...model.calling import default_dtype
from ...model.starts.initial import Start
from ...runtime.sampling import CPU, derive_seed
from ..context import FlowContext, Residual
from .flow import ExternalFlow
from .frame import Frame
from .layers import initialize
from .models import neural_model
from .splines import SPLINE_BOUND

# The misfit of ln p that is left alone, by whether the flow is rough. Adam's own noise is as large.
_CLOSE = {False: 1e-4, True: 0.02}


def start(context: FlowContext, residual: Residual) -> ExternalFlow:
    assert context.operator is not None
    settings = context.settings
    initial, structure = context.operator.dynamics.start, {}
    if context.model is None and settings.flow.standardize:
        structure = Frame.of(initial).structure()
    flow = restore({"structure": structure}, context)
    flow.to(context.device, getattr(torch, settings.dtype))
    if context.model is not None:
        initialize(context.model, initial.draw(4096, settings.seed).to(flow.vector()))
    _pretrain(flow, initial, settings.flow.pretrain_steps, settings.seed)
    return flow


def restore(stored: dict[str, Any], context: FlowContext) -> ExternalFlow:
    settings, domain = context.settings.flow, context.domain
    if context.model is not None:
        return ExternalFlow(context.model, domain)
    if settings.kind == "custom":
        raise InputError("this run used a normflows model of your own: pass one like it as flow=")
    if settings.kind == "realnvp" and domain.bounded:
        raise InputError(
            "flow.kind realnvp has no periodic coordinates: use auto or wrapped_spline"
        )
    has_splines = settings.kind == "wrapped_spline" or bool(domain.bounded)
    with torch.random.fork_rng(devices=[]), default_dtype(torch.float64), CPU:
        torch.default_generator.manual_seed(derive_seed(context.settings.seed, "weights"))
        flow = ExternalFlow(neural_model(settings, domain.dim, has_splines), domain, SPLINE_BOUND)
    flow.restructure(stored.get("structure", {}))
    return flow


def _pretrain(flow: ExternalFlow, start: Start, steps: int | None, seed: int) -> None:
    """The paper's recipe: Adam on the likelihood of samples from the initial density.

    Unless `steps` says otherwise, a flow that already has that density is left alone.
    """
    theta = flow.vector()
    if steps is None and start.log_prob is not None and start.normalized:
        x = start.draw(64, seed).to(theta)
        if (flow.log_prob(theta, x) - start.log_prob(x)).abs().max() < _CLOSE[flow.is_rough]:
            return
    steps = 500 if steps is None else steps
    if steps == 0:
        return
    samples = start.draw(min(2**16, max(1024, 2**24 // flow.dim)), seed).to(theta)
    theta.requires_grad_()
    adam = torch.optim.Adam([theta], lr=1e-3)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(adam, steps)
    batches = samples.split(1024)
    with torch.enable_grad():
        for step in range(steps):
            adam.zero_grad()
            (-flow.log_prob(theta, batches[step % len(batches)]).mean()).backward()
            adam.step()
            schedule.step()
    flow.assign(theta)
