"""The ranks of torchrun or srun as workers, to which the first hands out separate runs.

They share only a key-value store. A process group would make each run look for the others.
"""

import itertools
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch.distributed as dist

from ..errors import Interrupted
from ..inputs.settings import TrainerSettings
from .launching import Srun, cluster_for, rank_in
from .watch import RankWatch

_POLL_SECONDS = 0.1
_END = "end"


class Team:
    def __init__(self, store: dist.Store, rank: int, size: int, local_rank: int) -> None:
        self._store, self._round = store, 0
        self.rank, self.size, self.local_rank = rank, size, local_rank

    def hand_out(self, jobs: Sequence[bytes]) -> None:
        """On the first rank: at most one job for each of the others."""
        self._round += 1
        for rank in range(1, self.size):
            job: Any = jobs[rank - 1] if rank <= len(jobs) else b""
            self._store.set(f"job/{self._round}/{rank}", job)

    @property
    def busy(self) -> int:
        """How many of the others have not finished their job."""
        return self.size - 1 - int(self._store.add(f"done/{self._round}", 0))

    def jobs(self) -> Iterator[bytes]:
        """On the other ranks, until the first has left."""
        for round_ in itertools.count(1):
            while not self._store.check([key := f"job/{round_}/{self.rank}"]):
                if self._store.add(_END, 0):
                    return
                time.sleep(_POLL_SECONDS)
            if job := self._store.get(key):
                yield job
            self._store.add(f"done/{round_}", 1)


@contextmanager
def team_for(options: TrainerSettings) -> Iterator[Team | None]:
    """None unless a launcher has started several ranks."""
    cluster = cluster_for(options)
    if options.ranks == 1 or not cluster.creates_processes_externally:
        yield None
        return
    rank, has_failed = rank_in(cluster, options), False
    if isinstance(cluster, Srun):
        store = cluster.store(rank, options.ranks)
    else:
        store = next(dist.rendezvous("env://"))[0]
    (watch := RankWatch()).start_on(store, rank, options.ranks)
    try:
        yield Team(store, rank, options.ranks, cluster.local_rank())
    except BaseException as error:
        has_failed = not isinstance(error, Interrupted)
        raise
    finally:
        if rank == 0:
            store.add(_END, 1)
        watch.stop(has_failed)
