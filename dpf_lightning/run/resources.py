"""Refusing, before any work, a run that cannot fit."""

import torch

from ..errors import InputError
from ..inputs.settings import COUPLING_FLOWS, FLOW_FAMILIES, Settings
from ..runtime.memory import available_bytes
from ..runtime.sampling import CPU

# A launch takes some ten microseconds, in which a CPU handles about this many numbers.
_KERNEL_NUMBERS = 2**15


def memory_needs(settings: Settings, dim: int) -> dict[str, float]:
    """Bytes for the parts that grow with a setting, by the name of what to lower."""
    flow, tdvp = settings.flow, settings.tdvp
    ranks = settings.trainer.ranks
    number = 8 if settings.dtype == "float64" else 4
    samples = tdvp.samples or 2048
    needs = {"memory_gb": 1e9 * settings.memory_gb, "the system's dimension": 8.0 * dim * 256 * 40}
    parameters = min(flow.max_parameters, 64 * dim**2) + 2 * dim
    if flow.kind in COUPLING_FLOWS:
        outputs = 4 * dim if flow.kind == "realnvp" else 2 * dim * flow.bins
        parameters = flow.layers * flow.width * (outputs + 2 * flow.width)
        needs["flow.width or flow.layers"] = 8.0 * 40 * parameters
    if flow.kind == "affine":
        parameters = dim * (dim + 3) // 2
        needs["the dimension, or use flow.kind low_rank"] = 8.0 * 100 * dim**2
    if settings.is_global:
        nodes = 2 * (settings.spacetime.degree or 16)
        needs["spacetime.samples"] = (
            8.0 * (settings.spacetime.samples or 256) * nodes * 60 * (dim + 10)
        )
        return needs
    needs["tdvp.samples"] = samples * (dim * number * (1 + 4 / ranks) + 200.0 / ranks)
    if tdvp.solver == "dense":
        needs["the flow's size, or use tdvp.solver cg"] = 8.0 * 6 * parameters**2
    if tdvp.solver == "sample":
        rows = 3.0 * samples
        needs["tdvp.samples, or use tdvp.solver cg"] = 8 * 3 * rows * (rows + parameters)
    return needs


def uses_gpu(settings: Settings, dim: int) -> bool:
    """`auto` keeps a problem on the CPU if its kernels would be too short to repay their launch."""
    trainer = settings.trainer
    if trainer.accelerator == "cpu" or not torch.cuda.is_available():
        return False
    is_alone = trainer.ranks == 1
    is_small = dim * (settings.tdvp.samples or 2048) < _KERNEL_NUMBERS
    is_neural = FLOW_FAMILIES[settings.flow.kind] == "neural"
    return trainer.accelerator != "auto" or is_neural or not (is_alone and is_small)


def device_for(settings: Settings, dim: int) -> torch.device:
    """For work on a stored run, which one process does."""
    return torch.device("cuda", 0) if uses_gpu(settings, dim) else CPU


def require_gpus(settings: Settings, dim: int) -> int:
    """The number of GPUs that can be used, or zero for a run on the CPU."""
    trainer = settings.trainer
    gpus = torch.cuda.device_count() if uses_gpu(settings, dim) else 0
    if (trainer.accelerator in ("cuda", "gpu") or gpus) and gpus < trainer.devices:
        raise InputError(
            f"trainer.devices is {trainer.devices}, but {gpus} CUDA devices are visible"
        )
    return gpus


def require_resources(settings: Settings, dim: int) -> None:
    trainer, needs = settings.trainer, memory_needs(settings, dim)
    if require_gpus(settings, dim):
        available = float(torch.cuda.get_device_properties(0).total_memory)
    else:
        available = available_bytes() / trainer.devices
        needs["trainer.devices"] = 5e8
    if sum(needs.values()) > available:
        raise InputError(
            f"this run needs about {sum(needs.values()) / 1e9:,.1f} GB for each process, and has "
            f"{available / 1e9:,.1f} GB. Lower {max(needs, key=needs.__getitem__)}"
        )
    ranks = trainer.ranks
    if min(settings.tdvp.samples or 256, settings.spacetime.samples or 128) < 2 * ranks:
        raise InputError(
            f"{ranks} ranks need at least {2 * ranks} samples: "
            "raise tdvp.samples and spacetime.samples"
        )
