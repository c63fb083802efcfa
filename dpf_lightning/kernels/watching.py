"""A watch on all that a function does with some of its tensors.

Torch's dispatcher shows every operation, but a value can also leave torch without it: through
NumPy, a list, a pointer or a pickle. Those roads are too many to list. So each call of torch's
Python interface must account for the watched tensors that it is given, and any other is a leak.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

Value = TypeVar("Value")
READ = "Python reads a value"
# Calls and attributes that see no number of any argument.
_BLIND = {
    "shape", "size", "dim", "ndim", "ndimension", "numel", "nelement", "__len__", "stride",
    "storage_offset", "is_contiguous", "element_size", "itemsize", "dtype", "device", "layout",
    "is_floating_point", "is_complex", "is_cpu", "is_cuda", "is_sparse", "is_nested", "is_meta",
    "get_device", "result_type", "__hash__", "requires_grad", "requires_grad_", "is_leaf",
    "grad_fn", "grad", "retain_grad", "register_hook", "backward",
}  # fmt: skip
# These take only the form of their later arguments, and those only that of their first.
_FORM_OF_OTHERS = {"to", "type_as", "view_as", "reshape_as", "expand_as"}
_FORM_OF_FIRST = {"new", "new_tensor"}


class Watch(TorchDispatchMode):
    """`fault` says why the function could not be followed. It is only noted, and never raised,
    since a plugin must see nothing but torch. `uses` holds the storage of each watched operand.
    """

    def __init__(self) -> None:
        super().__init__()
        self.fault, self.uses = "", list[int]()

    def is_traced(self, value: object) -> bool:
        raise NotImplementedError

    def follow(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        """Carry out one of ATen's operations."""
        raise NotImplementedError

    def watching(self, function: Callable[..., Value], *inputs: Tensor) -> Value:
        with _Leaks(self), self:
            return function(*inputs)

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        with torch._C.DisableTorchFunction():
            self.uses += map(address, filter(self.is_traced, tree_leaves((args, kwargs))))
            return self.follow(func, args, kwargs or {})


class _Leaks(TorchFunctionMode):
    def __init__(self, watch: Watch) -> None:
        super().__init__()
        self._watch = watch

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        watch, name, kwargs = self._watch, _name(func), kwargs or {}
        own = args[1:] if name in _FORM_OF_FIRST else args[:1] if name in _FORM_OF_OTHERS else args
        given = list(filter(watch.is_traced, tree_leaves((own, kwargs))))
        before, result = len(watch.uses), func(*args, **kwargs)
        if given and name not in _BLIND and result is not NotImplemented:
            parts = [part for part in tree_leaves(result) if part is not None]
            # A tensor that is handed back as it came needs no operation.
            known = {*watch.uses[before:], *map(address, filter(watch.is_traced, parts))}
            is_truth = name == "__bool__" and bool(known)
            are_tensors = is_truth or all(isinstance(part, Tensor) for part in parts)
            if not (are_tensors and known.issuperset(map(address, given))):
                watch.fault = watch.fault or f"{READ}, by {name}"
        return result


def _name(func: Any) -> str:
    name = getattr(func, "__name__", "")
    if name not in ("__get__", "__set__"):
        return name
    attribute = func.__self__
    return str(getattr(getattr(attribute, "fget", attribute), "__name__", name))


def address(tensor: Tensor) -> int:
    """That of its storage, and zero if it has none."""
    return tensor.untyped_storage().data_ptr() if torch._C._has_storage(tensor) else 0
