"""Memory: how much there is, and keeping it close at hand."""

import ctypes
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from pathlib import Path

import psutil

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_OWN_THRESHOLD = 2**25
_is_keeping = ContextVar("is_keeping", default=False)


def available_bytes() -> int:
    """Physical memory, or what a container, a batch job or ulimit leaves if that is less."""
    limits = [psutil.virtual_memory().total, *cgroup_limits(), *_ulimits()]
    return max(0, min(limits))


def cgroup_limits(
    membership: Path = Path("/proc/self/cgroup"), root: Path = Path("/sys/fs/cgroup")
) -> list[int]:
    """Those of this process's group and of every group above it, in either version."""
    limits, lines = [], ["0::/"]
    with suppress(OSError):
        lines += membership.read_text().splitlines()
    for _, controllers, group in (line.split(":", 2) for line in lines):
        if controllers and "memory" not in controllers.split(","):
            continue
        own, name = (
            Path(group.lstrip("/")),
            "memory.limit_in_bytes" if controllers else "memory.max",
        )
        for folder in (own, *own.parents):
            with suppress(OSError, ValueError):
                limits.append(int((root / controllers / folder / name).read_text()))
    return limits


def _ulimits() -> list[int]:
    """They count what is mapped, of which the libraries already hold much."""
    if sys.platform != "linux":
        return []
    process = psutil.Process()
    used = process.memory_info()
    pairs = (psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)
    limits = [(process.rlimit(kind)[0], taken) for kind, taken in pairs]
    return [limit - taken for limit, taken in limits if limit != psutil.RLIM_INFINITY]


@cache
def _mallopt() -> Callable[[int, int], int] | None:
    with suppress(OSError, AttributeError):
        return ctypes.CDLL(None).mallopt if sys.platform == "linux" else None
    return None


@contextmanager
def keeping_freed_memory() -> Iterator[None]:
    """Stop glibc from unmapping each large tensor: page faults would outweigh the arithmetic.

    Its thresholds cannot be read. They are left where it moves them itself, once it has freed one.
    """
    if (mallopt := _mallopt()) is None or _is_keeping.get():
        yield
        return
    token = _is_keeping.set(True)
    # Older versions refuse the second, larger threshold and keep the first.
    mallopt(_M_MMAP_THRESHOLD, _OWN_THRESHOLD)
    mallopt(_M_MMAP_THRESHOLD, 2**27)
    mallopt(_M_TRIM_THRESHOLD, 2**29)
    try:
        yield
    finally:
        mallopt(_M_MMAP_THRESHOLD, _OWN_THRESHOLD)
        mallopt(_M_TRIM_THRESHOLD, 2 * _OWN_THRESHOLD)
        _is_keeping.reset(token)
