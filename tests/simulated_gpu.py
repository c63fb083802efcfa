"""A pretend CUDA device: real CPU numbers, a mark on the storage, and CUDA's rules on mixing."""

import collections
import contextlib

import torch
from torch import Tensor
from torch._C import _functorch as functorch
from torch.overrides import TorchFunctionMode

from dpf_lightning.runtime.reduction import Reduction
from dpf_lightning.training.modules import EngineModule

GPU, CPU = torch.device("cuda", 0), torch.device("cpu")
stats = collections.Counter()


def store(t):
    while functorch.is_functorch_wrapped_tensor(t):
        t = functorch.get_unwrapped(t)
    with torch._C._DisableFuncTorch():
        return t.untyped_storage()


def on(t):
    return getattr(store(t), "gpu", False)


def tensors(v):
    if isinstance(v, Tensor):
        yield v
    elif isinstance(v, (list, tuple)):
        for i in v:
            yield from tensors(i)


def mark(v):
    for t in tensors(v):
        store(t).gpu = True
    return v


def is_gpu(d):
    return d is not None and torch.device(d).type == "cuda"


class Gen(torch.Generator):
    def __new__(cls, device="cpu"):
        return super().__new__(cls)

    def __init__(self, device="cpu"):
        self.where = torch.device(device)

    device = property(lambda self: self.where)


SYNC = {"item", "tolist", "__bool__", "__float__", "__int__", "__index__", "equal", "allclose"}
FREE = {
    "view_as",
    "expand_as",
    "reshape_as",
    "copy_",
    "__set__",
    "_has_compatible_shallow_copy_type",
    "grad",
    "backward",
}
STRICT = {"stack", "cat", "matmul", "__matmul__", "linear"}


class FakeCuda(TorchFunctionMode):
    def __torch_function__(self, func, types, args=(), kwargs=None):
        kw, name = dict(kwargs or {}), getattr(func, "__name__", "")
        if name == "__get__":
            attr = getattr(func.__self__, "__name__", "")
            if attr == "device":
                return GPU if on(args[0]) else CPU
            out = func(*args)
            return mark(out) if attr == "grad" and on(args[0]) else out
        if name in ("_parse_to", "device"):
            return func(*args, **kw)
        if name in ("to", "cpu", "type_as"):
            t, there, dtype = args[0], on(args[0]) and name != "cpu", args[0].dtype
            for a in [*args[1:], *kw.values()]:
                if isinstance(a, Tensor):
                    there, dtype = on(a), a.dtype
                elif isinstance(a, torch.dtype):
                    dtype = a
                elif isinstance(a, (str, torch.device)):
                    there = is_gpu(a)
            if there != on(t):
                stats["upload" if there else "sync"] += 1
            out = t.to(dtype, copy=there != on(t))
            return mark(out) if there else out
        ins = list(tensors([args, list(kw.values())]))
        gpu = any(map(on, ins))
        if name in ("numpy", "__array__") and gpu:
            raise TypeError("can't convert cuda:0 device type tensor to numpy")
        if kw.get("device") is not None:
            gpu, kw["device"] = is_gpu(kw["device"]), CPU
            if name in ("tensor", "as_tensor"):
                stats["upload"] += gpu
                out = func(*args, **kw).clone()
                return mark(out) if gpu else out
        elif name in ("tensor", "as_tensor") and not isinstance(args[0], Tensor):
            gpu = False
        elif name in ("new_tensor", "copy_"):
            gpu = on(args[0])
            stats["upload"] += gpu and name == "new_tensor"
        elif name in ("view_as", "expand_as"):
            gpu = on(args[0])
        elif name in ("__getitem__", "__setitem__"):
            gpu, index = on(args[0]), args[1] if isinstance(args[1], tuple) else (args[1],)
            if not gpu and any(on(i) and i.ndim for i in tensors(index)):
                raise RuntimeError("indices should be on the cpu or on the indexed tensor's device")
            fancy = any(isinstance(i, list) or (isinstance(i, Tensor) and i.ndim) for i in index)
            stats["upload"] += gpu and any(isinstance(i, list) for i in index)
            if (
                name == "__setitem__"
                and fancy
                and isinstance(args[2], Tensor)
                and args[2].ndim
                and on(args[2]) != gpu
            ):
                raise RuntimeError("Expected all tensors to be on the same device (index_put)")
        elif gpu and name not in FREE:
            inplace = (name.startswith("__i") and name not in SYNC and name != "__invert__") or (
                name.endswith("_") and not name.endswith("__")
            )
            if any(not on(t) and (t.ndim or name in STRICT) for t in ins) or (
                inplace and not on(ins[0])
            ):
                raise RuntimeError(
                    f"Expected all tensors to be on the same device, cuda:0 and cpu ({name})"
                )
        if kw.get("generator") is not None and is_gpu(kw["generator"].device) != gpu:
            raise RuntimeError("Expected a generator on the tensor's device")
        out = func(*args, **kw)
        if gpu:
            stats["sync"] += name in SYNC
            mark(out)
        return out


@contextlib.contextmanager
def fake_cuda():
    class Nccl(Reduction):
        def sum(self, local):
            if local.device.type != "cuda":
                raise RuntimeError("No backend type associated with device type cpu")
            stats["collective"] += 1
            return local

        def gather(self, local):
            return self.sum(local)

    def setup(self, stage):
        self.problem.device, self.problem.reduction = GPU, Nccl()
        self.start_engine()

    old, gen, save = EngineModule.setup, torch.Generator, torch.save
    EngineModule.setup, torch.Generator = setup, Gen

    def plain_save(*a, **k):
        with torch._C.DisableTorchFunction():
            return save(*a, **k)

    torch.save = plain_save
    try:
        with FakeCuda():
            yield stats
    finally:
        EngineModule.setup, torch.Generator, torch.save = old, gen, save
