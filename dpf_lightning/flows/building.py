"""Making a flow of any family: at the initial density, or from a checkpoint.

A family is a folder here. It has `restore(stored, context)`, and `start(context, residual)` if
a `flow.kind` leads to it.
"""

from importlib import import_module
from typing import Any

from ..errors import InputError
from ..inputs.settings import FLOW_FAMILIES
from .context import FlowContext, Residual
from .density import Density, Sampler


def new_flow(context: FlowContext, residual: Residual) -> Density:
    kind = "shared" if context.interactions else context.settings.flow.kind
    flow: Density = _family(FLOW_FAMILIES[kind]).start(context, residual)
    return flow


def flow_state(flow: Sampler) -> dict[str, Any]:
    return {
        "family": flow.family,
        "structure": flow.structure(),
        "tensors": dict(flow.state_dict()),
    }


def restored_flow(stored: dict[str, Any], context: FlowContext) -> Any:
    """A flow of the stored family, on the CPU and in the stored dtype."""
    tensors = {name: tensor.cpu() for name, tensor in stored["tensors"].items()}
    flow = _family(stored["family"]).restore({**stored, "tensors": tensors}, context)
    flow.to(next(tensor.dtype for tensor in tensors.values() if tensor.is_floating_point()))
    flow.load_state_dict(tensors)
    return flow


def _family(name: str) -> Any:
    # A checkpoint must not be able to name any other module.
    if name not in (*FLOW_FAMILIES.values(), "transport", "clouds"):
        raise InputError(f"this version knows no family of flows called '{name}'")
    return import_module(f"{__package__}.{name}")
