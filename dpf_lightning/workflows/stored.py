"""The system of a stored run, built again from its config. This imports the run's plugins."""

from ..errors import InputError
from ..inputs.config_files import stored_config
from ..inputs.settings import Settings
from ..inputs.validation import validated
from ..model.declarations import System
from ..results.result import Result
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
