"""The `compare` command: of stored runs, or of one problem by several methods."""

from pathlib import Path
from typing import Any

from ..inputs.config_files import stored_config
from ..inputs.settings import Settings
from ..inputs.validation import validated
from ..results.result import load_run
from ..runtime.progress import phase, report
from ..storage.files import unused_directory
from ..training.api import system_of
from ..training.modules import module_for
from ..training.runner import run
from .compare import Comparison, compared, write_comparison


def compare_stored(
    directories: list[Path], out: str | None, wandb: dict[str, Any]
) -> tuple[Comparison, Path]:
    """`wandb` overrides the W&B settings of the first run."""
    comparison, stored = compared(list(map(load_run, directories))), stored_config(directories[0])
    settings = validated({**stored, "wandb": {**stored.get("wandb", {}), **wandb}})
    directory = unused_directory(out, f"{settings.system}-compare")
    report("drawing")
    write_comparison(comparison, directory, settings)
    return comparison, directory


def compare_methods(requests: list[Settings]) -> tuple[Comparison, Path]:
    """Each run lies in the comparison's directory, under the name of its method."""
    problems = [system_of(settings) for settings in requests]
    # A method that refuses the problem should do so before another has taken its time.
    for system, settings in problems:
        module_for(system, settings)
    first, results = problems[0][1], []
    directory = unused_directory(first.out, f"{first.system}-compare")
    for system, settings in problems:
        own = settings.model_copy(update={"out": str(directory / settings.method)})
        with phase(settings.method):
            results.append(run(system, own))
    write_comparison(comparison := compared(results), directory, first)
    return comparison, directory
