"""Following a function through torch's dispatcher, while it treats a single point.

Each storage that depends on the inputs has a shadow, which holds the ids of its numbers. So views
and writes in place need no rule of their own. Everything else is a constant.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map_only

from .operations import FOLDS, FORMULAS, MOVES, REWRITES
from .program import INPUT, SUM, UNKNOWN, Ids, Program, Untraceable
from .watching import READ, Watch, address

# It draws the random numbers of so many points.
Draw = Callable[[int, torch.Generator | None], Tensor]
# A kernel holds all numbers as reals. Narrower types would round or overflow where it does not.
_TYPES = (torch.float64, torch.float32, torch.int64, torch.int32, torch.bool)
_INDICES = ("index", "indices")
_SUMS_BY_INDEX = ("index_add", "scatter_add")


class Tracer(Watch):
    """The recorder of a `program`. `draws` holds the function's random numbers, as further inputs.

    What it does not understand is an unknown number if it has a fixed place, and else a fault.
    """

    def __init__(self) -> None:
        super().__init__()
        self.program = Program()
        self.draws: list[tuple[Ids, Draw]] = []
        # A tensor is kept with its shadow, or a later one would take its address.
        self._shadows: dict[int, tuple[Tensor, Tensor]] = {}

    def input(self, tensor: Tensor, is_shared: bool) -> Ids:
        ids = self.program.new(INPUT, tensor.numel(), is_shared)
        self._write(tensor, ids)
        return ids

    def run(self, function: Callable[..., Sequence[Tensor]], *inputs: Tensor) -> Sequence[Tensor]:
        outputs = self.watching(function, *inputs)
        if self.fault:
            raise Untraceable(self.fault)
        return outputs

    def is_traced(self, value: object) -> bool:
        return isinstance(value, Tensor) and address(value) in self._shadows

    def ids(self, value: Tensor | float) -> Ids:
        if isinstance(value, Tensor) and self.is_traced(value):
            return self._shadow(value).numpy().copy()
        is_full = isinstance(value, Tensor) and value.numel()
        if isinstance(value, Tensor) and is_full and (value.is_complex() or not address(value)):
            raise Untraceable("it uses a sparse or complex tensor")
        values = torch.as_tensor(value, dtype=torch.float64).detach()
        return self.program.constant(values.numpy())

    def _shadow(self, tensor: Tensor) -> Tensor:
        if not (place := address(tensor)):
            raise Untraceable("it uses a sparse or wrapped tensor")
        if place not in self._shadows:
            size = tensor.untyped_storage().nbytes() // tensor.element_size()
            self._shadows[place] = tensor, torch.zeros(size, dtype=torch.int64)
        owner, whole = self._shadows[place]
        if tensor.dtype != owner.dtype or tensor.is_neg() or tensor.is_conj():
            raise Untraceable("it reads numbers as another type")
        return whole.as_strided(tensor.shape, tensor.stride(), tensor.storage_offset())

    def _write(self, tensor: Tensor, ids: Ids) -> None:
        if tensor.numel():
            self._shadow(tensor).copy_(torch.tensor(ids).reshape(tensor.shape))

    def follow(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        try:
            if not self.fault:
                return self._followed(func, args, kwargs)
        except Untraceable as error:
            self.fault = str(error)
        return func(*args, **kwargs)

    def _followed(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        name = func.overloadpacket.__name__
        if torch.Tag.nondeterministic_seeded in func.tags:
            return self._drawn(func, args, kwargs)
        is_view = func.is_view or torch.Tag.inplace_view in func.tags or name == "_unsafe_view"
        takes_shape = name.startswith("new_") or name.endswith("_like")
        if is_view or takes_shape or not any(map(self.is_traced, tree_leaves((args, kwargs)))):
            return func(*args, **kwargs)
        if func.namespace != "aten":
            raise Untraceable(f"it calls {func}, which is not torch's own")
        if func._schema.is_mutable:
            return self._in_place(func, args, kwargs)
        named = _all_arguments(func, args, kwargs)
        if self._has_changing_shape(name, func, named):
            raise Untraceable(f"the shape of {name} depends on the values")
        if name in REWRITES and named.get("dtype") is None:
            with self:
                if (result := REWRITES[name](*named.values())) is not NotImplemented:
                    return result
        with self:
            if (result := func.decompose(*args, **kwargs)) is not NotImplemented:
                return result
        result = func(*args, **kwargs)
        if not all(isinstance(part, Tensor) for part in tree_leaves(result)):
            raise Untraceable(READ)
        ids = self._result(name, func, named, result)
        for part in tree_leaves(result):
            # That matters only if an output comes to depend on it.
            own = self.program.new(UNKNOWN + name, part.numel()) if ids is None else ids
            self._write(part, own)
        return result

    def _has_changing_shape(self, name: str, func: Any, named: dict[str, Any]) -> bool:
        if name == "index":
            traced = filter(self.is_traced, named["indices"])
            return any(index.dtype in (torch.bool, torch.uint8) for index in traced)
        return torch.Tag.dynamic_output_shape in func.tags

    def _result(self, name: str, func: Any, named: dict[str, Any], result: Any) -> Ids | None:
        values, program = list(named.values()), self.program
        indices = tree_leaves([named.get(key) for key in _INDICES])
        if not isinstance(result, Tensor) or result.dtype not in _TYPES:
            return None
        if any(map(self.is_traced, indices)):
            return None
        if name in ("_to_copy", "copy"):
            ids = np.broadcast_to(self.ids(source := values[name == "copy"]), result.shape)
            if result.is_floating_point() or source.dtype in (torch.bool, result.dtype):
                return ids
            formula = "{0} != 0 ? 1 : 0" if result.dtype == torch.bool else "trunc({0})"
            return program.mapped(formula, ids)
        # Truth values do not add as numbers do, and a sum as integers first rounds its terms.
        is_sum = name in ("add", "sum", *_SUMS_BY_INDEX) or named.get("accumulate")
        is_cast = named.get("dtype") is not None and not result.is_floating_point()
        if (is_sum and result.dtype == torch.bool) or is_cast:
            return None
        if name in _SUMS_BY_INDEX or named.get("accumulate"):
            return self._summed_by_index(name, named)
        if name in MOVES and "reduce" not in named:
            return self._moved(func, named)
        if name in FOLDS:
            axes = tree_leaves([named["dim"]] if named.get("dim") is not None else [])
            ids = np.atleast_1d(self.ids(values[0]))
            axes = axes or list(range(ids.ndim))
            terms = np.moveaxis(ids, axes, range(-len(axes), 0)).ravel()
            rows = np.arange(len(terms)) * result.numel() // max(1, len(terms))
            return program.folded(FOLDS[name], terms, rows, result.numel())
        if name in FORMULAS and "decimals" not in named:
            operands = (self.ids(value) for value in values if value is not None)
            return program.mapped(FORMULAS[name], *operands)
        return None

    def _moved(self, func: Any, named: dict[str, Any]) -> Ids:
        def shadow(value: Tensor) -> Tensor:
            return torch.tensor(self.ids(value), dtype=torch.float64)

        own = {
            key: value if key in _INDICES else tree_map_only(Tensor, shadow, value)
            for key, value in named.items()
        }
        if isinstance(own.get("value"), int | float):
            own["value"] = int(self.ids(own["value"]))
        keywords = {one.name: own.pop(one.name) for one in func._schema.arguments if one.kwarg_only}
        ids: Ids = func(*own.values(), **keywords).long().numpy()
        return ids

    def _summed_by_index(self, name: str, named: dict[str, Any]) -> Ids | None:
        base = self.ids(named["self"])
        index: Any = named.get("index")
        places = torch.arange(base.size).view(base.shape)
        if name == "index_add" and named["alpha"] == 1:
            rows, terms = places.index_select(named["dim"], index), self.ids(named["source"])
        elif name == "scatter_add" and index.shape == named["src"].shape:
            rows, terms = places.gather(named["dim"], index), self.ids(named["src"])
        elif name in ("index_put", "_index_put_impl"):
            rows, terms = torch.ops.aten.index(places, named["indices"]), self.ids(named["values"])
        else:
            return None
        terms = np.append(base, np.broadcast_to(terms, rows.shape))
        return self.program.folded(SUM, terms, np.append(places, rows), base.size)

    def _in_place(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Tensor:
        target, name = args[0], func.overloadpacket.__name__
        if not name.endswith("_") or not hasattr(torch.ops.aten, name[:-1]):
            raise Untraceable(f"it writes by {name}")
        with self:
            result = getattr(torch.ops.aten, name[:-1])(*args, **kwargs).to(target.dtype)
        if target.numel() and not self.is_traced(target):
            size = target.untyped_storage().nbytes() // target.element_size()
            self._write(whole := target.as_strided([size], [1], 0), self.ids(whole))
        self._write(target, self.ids(result))
        target.copy_(result)
        return target

    def _drawn(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Tensor:
        result: Tensor = func(*args, **kwargs)
        if func is not torch.ops.aten.randint.generator or result.shape[:1] != (1,):
            raise Untraceable("it draws random numbers")
        high, row = args[0], result.shape[1:]

        def draw(count: int, stream: torch.Generator | None) -> Tensor:
            return torch.randint(high, (count, *row), generator=stream, dtype=result.dtype)

        self.draws.append((self.input(result, is_shared=False), draw))
        return result


def _all_arguments(func: Any, args: Any, kwargs: dict[str, Any]) -> dict[str, Any]:
    return {
        one.name: args[place] if place < len(args) else kwargs.get(one.name, one.default_value)
        for place, one in enumerate(func._schema.arguments)
    }
