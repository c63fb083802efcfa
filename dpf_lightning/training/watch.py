"""Ending every rank when one fails. Over NCCL the others would wait in a collective for ever."""

import itertools
import os
import sys
import threading
from contextlib import suppress
from typing import Any

import torch.distributed as dist
from lightning.pytorch import Callback, Trainer

_POLL_SECONDS = 0.5
# A rank gets this long to meet the same failure itself, and to raise it as its own.
_GRACE_SECONDS = 5.0
# Counted in polls, not read off a clock, since a whole job may be suspended.
_SILENT_POLLS = 240
_watches = itertools.count()


class RankWatch:
    """A thread on each rank, which talks to the others through a store."""

    def __init__(self) -> None:
        self._stopped = threading.Event()
        self._thread: threading.Thread | None = None

    def start(self) -> None:
        """Every rank must call it."""
        # The group's own `get_group_store` is younger than torch 2.6.
        self.start_on(
            dist.distributed_c10d._get_default_store(), dist.get_rank(), dist.get_world_size()
        )

    def start_on(self, store: dist.Store, rank: int, size: int) -> None:
        # The main thread may be holding the group's own connection.
        own = store.clone() if hasattr(store, "clone") else store
        self._store = dist.PrefixStore(f"dpf_lightning/watch/{next(_watches)}", own)
        self._rank, self._size = rank, size
        self._thread = threading.Thread(target=self._watch, daemon=True)
        self._thread.start()

    def stop(self, has_failed: bool = False) -> None:
        if self._thread is None:
            return
        with suppress(RuntimeError):
            self._store.add("failed" if has_failed else f"left/{self._rank}", 1)
            # Rank 0 may hold the store, whose end the others would take for a failure.
            while self._rank == 0 and not self._count("failed") and not self._have_all_left():
                self._stopped.wait(_POLL_SECONDS / 10)
        self._stopped.set()
        self._thread.join(_GRACE_SECONDS)
        self._thread = None

    def _count(self, key: str) -> int:
        return int(self._store.add(key, 0))

    def _have_all_left(self) -> bool:
        return all(self._count(f"left/{rank}") for rank in range(self._size))

    def _watch(self) -> None:
        with suppress(RuntimeError):
            self._wait_for_a_failure()
        if not self._stopped.wait(_GRACE_SECONDS):
            print(f"error: rank {self._rank} ends, since another has failed", file=sys.stderr)
            sys.stderr.flush()
            os._exit(1)

    def _wait_for_a_failure(self) -> None:
        """One that was killed says nothing, so each rank also listens for the next one's beat."""
        beats, silence = 0, 0
        while not self._stopped.wait(_POLL_SECONDS) and not self._count("failed"):
            self._store.add(f"beats/{self._rank}", 1)
            others = ((self._rank + step) % self._size for step in range(1, self._size))
            if (other := next((r for r in others if not self._count(f"left/{r}")), None)) is None:
                continue
            beats, before = self._count(f"beats/{other}"), beats
            silence = silence + 1 if beats == before else 0
            if silence > _SILENT_POLLS:
                self._store.add("failed", 1)


class FailureWatch(Callback):
    """Keeps a `RankWatch` for as long as a Trainer fits."""

    _watch: RankWatch | None = None

    def setup(self, trainer: Trainer, pl_module: Any, stage: str) -> None:
        if trainer.world_size > 1:
            self._watch = RankWatch()
            self._watch.start()

    def teardown(self, trainer: Trainer, pl_module: Any, stage: str) -> None:
        self._stop(has_failed=False)

    def on_exception(self, trainer: Trainer, pl_module: Any, exception: BaseException) -> None:
        self._stop(has_failed=True)

    def _stop(self, has_failed: bool) -> None:
        if self._watch is not None:
            self._watch.stop(has_failed)
        self._watch = None
