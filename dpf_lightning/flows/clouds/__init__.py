"""What stands in for a flow where clones gave the answer: their positions at some times."""

from typing import Any

from ..context import FlowContext
from .flow import Clouds


def restore(stored: dict[str, Any], context: FlowContext) -> Clouds:
    return Clouds(context.domain, stored["tensors"]["points"])
