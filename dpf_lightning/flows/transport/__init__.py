"""The family of method `bound`: maps that give a velocity as well as a density."""

from typing import Any

from ..affine import stored_affine
from ..context import FlowContext
from .flow import Capacity, TransportFlow


def restore(stored: dict[str, Any], context: FlowContext) -> TransportFlow:
    affine = stored_affine(stored["tensors"], context.domain)
    return TransportFlow(affine, Capacity(**stored["structure"]))
