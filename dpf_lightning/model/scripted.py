"""TorchScript modules in a run's dtype and on its device."""

import copy
from typing import Any

import torch
from torch import Tensor


class ScriptedCopies:
    """Copies of a model with TorchScript, whose weights cannot be converted where they act."""

    def __init__(self, model: Any) -> None:
        parts = model.modules() if isinstance(model, torch.nn.Module) else ()
        self._model, self._copies = model, dict[tuple[Any, ...], Any]()
        is_scripted = any(isinstance(part, torch.jit.ScriptModule) for part in parts)
        self._weights = [*model.parameters(), *model.buffers()] if is_scripted else []

    def like(self, x: Tensor) -> Any:
        """The model itself, if it needs no copy. One that was trained further is copied anew."""
        if not self._weights:
            return self._model
        key = x.dtype, x.device, sum(weight._version for weight in self._weights)
        if key not in self._copies:
            with torch.no_grad():
                self._copies[key] = copy.deepcopy(self._model).to(x.device, x.dtype)
        return self._copies[key]

    def __call__(self, *args: Any, **options: Any) -> Any:
        """The state is the argument with the most axes."""
        tensors = (one for one in (*args, *options.values()) if isinstance(one, Tensor))
        return self.like(max(tensors, key=Tensor.dim))(*args, **options)
