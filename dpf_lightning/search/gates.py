"""The gates of a plugin: comparisons, and functions such as exp that are flat almost everywhere.

An indicator has no slope, and a narrow bump has none that reaches far. But what stands inside them
has. A gate's *level* is that inner function, which is near zero where the gate opens.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.overrides import TorchFunctionMode

from ..runtime.sampling import randn_like
from .climbing import climb
from .weight import PathWeight

_COMPARISONS = {"lt", "le", "gt", "ge", "less", "less_equal", "greater", "greater_equal"}
_BOUNDS = {"clamp", "clip", "clamp_min", "clamp_max", "maximum", "minimum"}
_OF_THE_FIRST = {
    "exp", "cosh", "tanh", "sigmoid", "expit", "erf", "erfc", "atan", "relu", "softplus", "sign",
    "heaviside", "reciprocal", "rsqrt", "rdiv", "rtruediv",
}  # fmt: skip
_OF_THE_SECOND = {"div", "truediv", "true_divide"}
_OPENING_STEPS, _MOST_LEVELS = 30, 4096


class Gates(TorchFunctionMode):
    """Gathers the `levels` (n, m) of all gates that n differentiable points pass.

    Each comparison's `truths` are kept too. Given earlier ones to `hold`, it answers with those.
    """

    def __init__(self, count: int, hold: Sequence[Tensor] = ()) -> None:
        super().__init__()
        self._count, self._held = count, iter(hold)
        self.levels, self.truths = list[Tensor](), list[Tensor]()
        self.margins = list[Tensor]()

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, result = getattr(func, "__name__", "").strip("_"), func(*args, **(kwargs or {}))
        for level in _levels(name.removeprefix("special_"), [*args, *(kwargs or {}).values()]):
            if level.requires_grad and level.shape[:1] == (self._count,):
                self.levels.append(level.reshape(self._count, -1))
                if name in _COMPARISONS:
                    held = next(self._held, result)
                    self.truths.append(result := held if held.shape == result.shape else result)
                    is_above = result == name.startswith("g")
                    self.margins.append(level.where(is_above, -level).reshape(self._count, -1))
        return result


def _levels(name: str, args: list[Any]) -> list[Tensor]:
    if name in _COMPARISONS or name in _BOUNDS:
        found = [args[0] - other for other in args[1:] if _is_real(other) and _is_real(args[0])]
    elif name == "pow":
        found = args[:1] if isinstance(args[1], int | float) and args[1] < 0 else []
    else:
        found = args[:1] if name in _OF_THE_FIRST else args[1:2] if name in _OF_THE_SECOND else []
    return [one for one in found if isinstance(one, Tensor)]


def _is_real(value: object) -> bool:
    return isinstance(value, int | float) or (
        isinstance(value, Tensor) and value.dtype != torch.bool
    )


def opened(
    weight: PathWeight, function: Callable[[Tensor], object], y: Tensor, stream: torch.Generator
) -> Tensor:
    """The rows of y, each moved to the other side of one gate of a function of x, or of several.

    There are none if it has no gates.
    """

    def levels(y: Tensor) -> Tensor:
        x = weight.domain.wrap(weight.placed(y))
        with Gates(len(y)) as gates:
            function(x)
        every = torch.cat([y[:, :0], *gates.levels], 1)
        return every[:, :: 1 + every.shape[1] // _MOST_LEVELS]

    with torch.enable_grad():
        first = levels(y.clone().requires_grad_()).detach().nan_to_num(0.0, 0.0, 0.0)
    if not (count := first.shape[1]):
        return y[:0]
    rows, chances = torch.arange(len(y), device=y.device), randn_like(first, stream)
    is_chosen = (chances < randn_like(y[:, :1], stream)) & (rows % 4 == 3)[:, None]
    order = torch.randperm(count, generator=stream, device=y.device)
    is_chosen[rows, order[(rows - rows // 4) % count]] = True
    beyond, sizes = (1.5 * randn_like(first, stream) - 4).exp(), first.abs().clamp_min(1e-30)

    def nearness(y: Tensor) -> Tensor:
        # A plugin that branches on its points may pass fewer gates, or more.
        own = pad(levels(y), (0, count))[:, :count]
        return -(own / sizes + beyond * first.sign()).where(is_chosen, 0.0).square().sum(1)

    return climb(nearness, y, _OPENING_STEPS, 1e-4)[0]
