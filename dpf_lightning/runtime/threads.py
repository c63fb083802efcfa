"""Leaving to other programs the cores that they use.

Torch's threads spin while they wait for each other. So two runs that each take all cores slow each
other tenfold, where two that share them lose only half.
"""

import math
import os
import time
from contextlib import suppress
from contextvars import ContextVar

import psutil
import torch

# Other threads round differently, so only a load that lasts this long counts, and this much of it.
_LEAST_SECONDS, _LEAST_LOAD = 1.0, 0.75


def usable_cores() -> list[int]:
    if hasattr(os, "sched_getaffinity"):
        return sorted(os.sched_getaffinity(0))
    return list(range(os.cpu_count() or 1))


class ThreadShare:
    """Within it, `share_cores` sets torch's threads by the recent load. Leaving restores them."""

    def __enter__(self) -> "ThreadShare":
        self._most, self._cores = torch.get_num_threads(), usable_cores()
        self._last = self._reading() if self._most > 1 else (0.0, 0.0)
        self._token = _share.set(_share.get() or self)
        return self

    def __exit__(self, *_: object) -> None:
        _share.reset(self._token)
        self._set(self._most)

    def _reading(self) -> tuple[float, float]:
        """The time, and the seconds for which others have kept these cores busy."""
        times = psutil.cpu_times(percpu=True)
        own = (times[core] for core in self._cores if core < len(times))
        busy = sum(one.user + one.system + getattr(one, "nice", 0.0) for one in own)
        # A compiler and W&B's service belong to the run.
        process = psutil.Process()
        for member in (process, *process.children(recursive=True)):
            with suppress(psutil.Error):
                busy -= sum(member.cpu_times()[:4])
        return time.monotonic(), busy

    def adjust(self) -> None:
        if self._most == 1 or time.monotonic() - self._last[0] < _LEAST_SECONDS:
            return
        (then, before), (now, after) = self._last, self._reading()
        self._last, free = (now, after), len(self._cores) - (after - before) / (now - then)
        self._set(max(1, min(self._most, math.ceil(free - 1 + _LEAST_LOAD))))

    def _set(self, threads: int) -> None:
        if threads != torch.get_num_threads():
            torch.set_num_threads(threads)


_share: ContextVar[ThreadShare | None] = ContextVar("share", default=None)


def share_cores() -> None:
    """Cheap enough for every step."""
    if (share := _share.get()) is not None:
        share.adjust()
