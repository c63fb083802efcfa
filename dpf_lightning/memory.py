"""Memory: how much there is, and keeping it close at hand."""

import ctypes
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path

import psutil

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def available_bytes() -> int:
    """Physical memory, or the container's limit if that is lower."""
    limits = [psutil.virtual_memory().total]
    with suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)


@cache
def keep_freed_memory() -> None:
    """Stop glibc from unmapping each large tensor: page faults would outweigh the arithmetic."""
    if sys.platform == "linux":
        with suppress(OSError, AttributeError):
            mallopt = ctypes.CDLL(None).mallopt
            # Older versions refuse the second, larger threshold and keep the first.
            mallopt(_M_MMAP_THRESHOLD, 2**25)
            mallopt(_M_MMAP_THRESHOLD, 2**27)
            mallopt(_M_TRIM_THRESHOLD, 2**29)
