"""Who starts a run's ranks, and whether that fits the settings."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import Any

import torch.distributed as dist
from lightning.pytorch.plugins.environments import (
    ClusterEnvironment,
    LightningEnvironment,
    SLURMEnvironment,
    TorchElasticEnvironment,
)
from lightning.pytorch.utilities import rank_zero

from ..errors import InputError, Interrupted
from ..inputs.settings import TrainerSettings
from .watch import RankWatch

# srun starts its tasks together, so one that has not come by then never will.
_MEETING_TIME = timedelta(minutes=10)
_STEP_VARIABLES = ("SLURM_STEP_ID", "SLURM_STEPID", "SLURM_STEP_NUM_TASKS", "SLURM_SRUN_COMM_HOST")


def _number(*names: str, default: int = 0) -> int:
    return next((int(os.environ[name]) for name in names if name in os.environ), default)


class Srun(LightningEnvironment):
    """Lightning's own class for SLURM refuses `--ntasks`, and takes a batch script for srun."""

    @property
    def creates_processes_externally(self) -> bool:
        return True

    @property
    def main_address(self) -> str:
        nodes = os.environ.get("SLURM_STEP_NODELIST") or os.environ.get("SLURM_NODELIST")
        first = SLURMEnvironment.resolve_root_node_address(nodes or "127.0.0.1")
        return os.environ.get("MASTER_ADDR", first)

    @property
    def main_port(self) -> int:
        # Jobs, and steps of one job, may share a node.
        own = (_number("SLURM_JOB_ID") + 97 * _number("SLURM_STEP_ID")) % 10_000
        return _number("MASTER_PORT", default=15_000 + own)

    def local_rank(self) -> int:
        return _number("SLURM_LOCALID")

    def node_rank(self) -> int:
        return _number("SLURM_NODEID")

    def store(self, rank: int, ranks: int) -> dist.Store:
        return dist.TCPStore(self.main_address, self.main_port, ranks, rank == 0, _MEETING_TIME)


def _srun_tasks() -> int:
    """A batch script and a shell see the job's variables too, but are one process."""
    is_step = any(name in os.environ for name in _STEP_VARIABLES) or _number("SLURM_PROCID") > 0
    if not is_step or "SLURM_PTY_PORT" in os.environ:
        return 1
    return _number("SLURM_STEP_NUM_TASKS", "SLURM_NTASKS", default=1)


def cluster_for(options: TrainerSettings) -> ClusterEnvironment:
    """Raises `InputError` if the processes that were started are not those that are asked for."""
    asked = f"trainer.devices is {options.devices} and trainer.num_nodes {options.num_nodes}"
    # One process inside a job is no cluster: the job may be a farm of separate runs.
    if options.ranks == 1:
        return LightningEnvironment()
    if TorchElasticEnvironment.detect():
        if (started := _number("WORLD_SIZE", default=options.ranks)) != options.ranks:
            raise InputError(f"{asked}, but torchrun started {started} processes")
        return TorchElasticEnvironment()
    if (tasks := _srun_tasks()) > 1:
        nodes = _number("SLURM_STEP_NUM_NODES", "SLURM_NNODES", default=options.num_nodes)
        is_even = "," not in os.environ.get("SLURM_STEP_TASKS_PER_NODE", "")
        if (tasks, nodes, is_even) != (options.ranks, options.num_nodes, True):
            raise InputError(
                f"{asked}, but srun started {tasks} tasks{'' if is_even else ' unevenly'} on "
                f"{nodes} node{'s' * (nodes > 1)}. Give it --nodes={options.num_nodes} "
                f"--ntasks-per-node={options.devices}"
            )
        return Srun()
    if options.num_nodes > 1 and not {"MASTER_ADDR", "MASTER_PORT"} <= os.environ.keys():
        raise InputError(
            f"{asked}, but nothing has started the other nodes. Launch with srun or torchrun"
        )
    return LightningEnvironment()


def rank_in(cluster: ClusterEnvironment, options: TrainerSettings) -> int:
    """Known from the launcher's environment, before the ranks have met."""
    return cluster.node_rank() * options.devices + cluster.local_rank() if options.ranks > 1 else 0


def is_first_rank(options: TrainerSettings) -> bool:
    return rank_in(cluster_for(options), options) == 0


@contextmanager
def launched(options: TrainerSettings, on_gpu: bool) -> Iterator[ClusterEnvironment]:
    """srun ends no task for another's failure, so its tasks meet and watch each other at once."""
    rank_zero_only: Any = rank_zero.rank_zero_only
    cluster, rank_before, watch = cluster_for(options), rank_zero_only.rank, RankWatch()
    rank = rank_in(cluster, options)
    if isinstance(cluster, Srun):
        if not dist.is_initialized():
            store, backend = cluster.store(rank, options.ranks), "nccl" if on_gpu else "gloo"
            dist.init_process_group(backend, store=store, rank=rank, world_size=options.ranks)
        watch.start()
    # Lightning reads SLURM_PROCID when it is imported, and silences loggers where that is not 0.
    rank_zero_only.rank = rank
    try:
        yield cluster
    except BaseException as error:
        watch.stop(has_failed=not isinstance(error, Interrupted))
        raise
    else:
        watch.stop()
    finally:
        rank_zero_only.rank = rank_before
