"""The system of a stored run, built again from its config. This imports the run's plugins."""

from contextlib import suppress

from ..errors import InputError
from ..inputs.config_files import stored_config
from ..inputs.settings import Settings
from ..inputs.validation import validated
from ..model.declarations import System
from ..model.dynamics import Dynamics
from ..results.continuation import require_same_system
from ..results.result import Result
from ..storage.checkpoints import load_checkpoint
from ..training.api import system_of


def rebuilt_system(result: Result, plugin: list[str], instead: str) -> tuple[System, Settings]:
    """`plugin` replaces the stored files. `instead` is what to do if the system has no name."""
    assert result.directory is not None
    tree = stored_config(result.directory) | ({"plugin": plugin} if plugin else {})
    if tree.get("system") == "custom":
        raise InputError(
            f"{result.directory} solved a System that is not registered, so it cannot be rebuilt. "
            f"In Python, {instead}"
        )
    return system_of(validated(tree))


def require_unchanged(result: Result, dynamics: Dynamics) -> None:
    """Refuse a system that is not the one which a stored run solved."""
    assert result.directory is not None
    stored = result.to_dict()
    with suppress(InputError):
        stored = load_checkpoint(result.directory) or stored
    if "fingerprint" in stored:
        require_same_system(stored, dynamics, result.system)
