"""Checkpoint files: the newest and the one before, holding only tensors and plain values."""

import io
import logging
import zipfile
from pathlib import Path
from typing import Any

import torch

from ..errors import InputError
from .files import require_format, write_atomically
from .migration import migrated_checkpoint
from .schema import CHECKPOINT_FORMAT, schema_fault

logger = logging.getLogger(__name__)


def _files(directory: Path) -> tuple[Path, Path]:
    return directory / "checkpoints" / "last.ckpt", directory / "checkpoints" / "previous.ckpt"


def save_checkpoint(directory: Path, checkpoint: dict[str, Any]) -> None:
    last, previous = _files(directory)
    last.parent.mkdir(exist_ok=True)
    content = io.BytesIO()
    torch.save(checkpoint, content)
    write_atomically(last, content.getvalue(), keep_old_as=previous)


def current_checkpoint(checkpoint: Any, path: Path) -> dict[str, Any]:
    """A checkpoint of any released format, in the present one."""
    require_format(path, checkpoint, CHECKPOINT_FORMAT)
    checkpoint = migrated_checkpoint(checkpoint)
    if fault := schema_fault(checkpoint):
        raise InputError(f"{path}: is not a checkpoint of this package: {fault}")
    return checkpoint


def load_checkpoint(directory: Path) -> dict[str, Any] | None:
    """The newest checkpoint that is whole, or None if the run never wrote one."""
    damaged = []
    for path in filter(Path.exists, _files(directory)):
        try:
            # torch.load does not test the checksums, and would accept flipped bits in a tensor.
            with zipfile.ZipFile(path) as archive:
                if archive.testzip() is not None:
                    raise zipfile.BadZipFile("wrong checksum")
            checkpoint = torch.load(path, map_location="cpu", weights_only=True)
        except Exception as error:
            damaged.append(f"{path} is damaged ({type(error).__name__})")
            continue
        if damaged:
            logger.warning("%s; using the previous checkpoint", damaged[0])
        return current_checkpoint(checkpoint, path)
    if damaged:
        raise InputError(
            f"{'; '.join(damaged)}. Repeat the run with --config {directory / 'config.yaml'}"
        )
    return None


def final_checkpoint(directory: Path, t_end: float) -> dict[str, Any]:
    """That of a run whose result is at `t_end`. A full disk may have left only an earlier one."""
    checkpoint = load_checkpoint(directory)
    if checkpoint is None:
        raise InputError(f"{directory} has no checkpoint, which its ensemble needs")
    reached = max(checkpoint["engine"]["path"]["times"], default=0.0)
    # A flow that was lost on the way ends early too.
    if max(reached, (checkpoint["record"]["result"] or {}).get("t_end", 0.0)) < t_end * (1 - 1e-7):
        raise InputError(
            f"{directory}: its last checkpoint was never written, and the one there ends at "
            f"t = {reached:g}, not {t_end:g}. Write it with fit --resume"
        )
    return checkpoint
