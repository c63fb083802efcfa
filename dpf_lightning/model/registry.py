"""Finding systems: built-ins, entry points and plugin files."""

import dataclasses
import importlib
import importlib.util
import inspect
import logging
import os
import pkgutil
import sys
import zlib
from collections.abc import Callable, Iterable, Mapping
from functools import cache
from importlib import metadata
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar

import torch

from ..errors import InputError, PluginError, suggestion
from ..inputs.parameters import bind_parameters
from ..inputs.validation import canonical_name
from .calling import default_dtype
from .declarations import System
from .starts.initial import Samples

ENTRY_POINT_GROUP = "dpf_lightning.systems"
_FILE_PREFIX = "dpf_lightning_plugin_"
_BUILTINS = "dpf_lightning.plugins"

Factory = TypeVar("Factory", bound=Callable[..., System])
_factories: dict[str, Callable[..., System]] = {}
_broken_entry_points: dict[str, str] = {}
logger = logging.getLogger(__name__)


def register(name: str) -> Callable[[Factory], Factory]:
    """Decorator that makes a function returning a `System` available under `name`."""
    if not isinstance(name, str) or not name.strip():
        raise PluginError('register needs a name: write @register("my_system")')

    def add(factory: Factory) -> Factory:
        _load_builtins()
        previous = _factories.get(canonical_name(name))
        # The same function again is a reloaded file or a notebook cell, not a clash.
        if previous is not None and _origin(previous) != _origin(factory):
            if not is_builtin(previous):
                raise PluginError(
                    f"plugin '{name}': the name is registered twice, by {_origin(previous)} and by "
                    f"{_origin(factory)}. Expected a unique name"
                )
            logger.warning(
                "plugin '%s': %s takes the place of the built-in system", name, _origin(factory)
            )
        _factories[canonical_name(name)] = factory
        return factory

    return add


def is_builtin(factory: Callable[..., System]) -> bool:
    """A user's plugin wins over these, so that a new one takes no name that is in use."""
    return getattr(factory, "__module__", "").startswith(f"{_BUILTINS}.")


def available(plugin_files: Iterable[str] = ()) -> dict[str, Callable[..., System]]:
    """Every system's factory by name, after running the given plugin files."""
    _load_builtins()
    _load_entry_points()
    for file in plugin_files:
        _load_file(Path(file))
    return dict(sorted(_factories.items()))


def get_system(name: str, /, **params: Any) -> System:
    """Build a registered system, with any of its parameters changed."""
    return build_system(name, params)


def as_system(system: System | str) -> System:
    return get_system(system) if isinstance(system, str) else system


def build_system(name: str, params: Mapping[str, Any], plugin_files: Iterable[str] = ()) -> System:
    factories = available(plugin_files)
    name = canonical_name(name)
    if name not in factories:
        raise InputError(
            _broken_entry_points.get(name)
            or f"unknown system '{name}'. {suggestion(name, factories)} "
            "A system from a file needs --plugin FILE"
        )
    arguments = bind_parameters(name, factories[name], params)
    try:
        with default_dtype(torch.float64):
            system = factories[name](**arguments)
    except Exception as error:
        cause = error if isinstance(error, InputError) else repr(error)
        raise PluginError(f"plugin '{name}': {cause}") from error
    if not isinstance(system, System):
        raise PluginError(f"plugin '{name}': expected a System, got {type(system).__name__}")
    return dataclasses.replace(
        system, name=name, params=arguments, initial=_located(system.initial, factories[name])
    )


def _located(initial: Any, factory: Callable[..., System]) -> Any:
    """A file of samples that is not in the working directory is looked for beside the plugin."""
    samples = Samples(initial) if isinstance(initial, str | os.PathLike) else initial
    code = getattr(inspect.unwrap(factory), "__code__", None)
    if not isinstance(samples, Samples) or code is None or Path(samples.path).expanduser().exists():
        return initial
    beside = Path(code.co_filename).parent / samples.path
    return dataclasses.replace(samples, path=beside) if beside.is_file() else initial


def _origin(factory: Callable[..., System]) -> str:
    code = getattr(inspect.unwrap(factory), "__code__", None)
    file = Path(code.co_filename) if code else None
    is_module_file = file and file.is_file() and factory.__module__ != "__main__"
    place = file.resolve() if file and is_module_file else factory.__module__
    return f"{getattr(factory, '__qualname__', factory)} in {place}"


_builtins_requested = False


def _load_builtins() -> None:
    global _builtins_requested
    if _builtins_requested:
        return
    _builtins_requested = True
    package = importlib.import_module(_BUILTINS)
    for module in pkgutil.iter_modules(package.__path__):
        importlib.import_module(f"{package.__name__}.{module.name}")


@cache
def _load_entry_points() -> None:
    for entry in metadata.entry_points(group=ENTRY_POINT_GROUP):
        try:
            with default_dtype(torch.float64):
                target = entry.load()
            if inspect.isfunction(target) and target not in _factories.values():
                register(entry.name)(target)
        except Exception as error:
            # One broken package must not take every other system down with it.
            message = f"plugin '{entry.name}': entry point {entry.value} failed: {error!r}"
            _broken_entry_points[canonical_name(entry.name)] = message
            logger.warning(message)


def plugin_modules() -> list[ModuleType]:
    """Those of files, which another process could not import by their names."""
    return [module for name, module in list(sys.modules.items()) if name.startswith(_FILE_PREFIX)]


def _load_file(path: Path) -> None:
    if not path.is_file():
        raise InputError(f"plugin file {path} does not exist")
    name = f"{_FILE_PREFIX}{zlib.crc32(bytes(path.resolve())):x}"
    module = importlib.util.module_from_spec(importlib.machinery.ModuleSpec(name, None))
    module.__file__ = str(path.resolve())
    sys.modules[name] = module
    try:
        # Compiled afresh: cached bytecode can miss an edit made within the same second.
        code = compile(path.read_bytes(), module.__file__, "exec", dont_inherit=True)
        with default_dtype(torch.float64):
            exec(code, module.__dict__)
    except Exception as error:
        cause = error if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
        raise PluginError(f"plugin file {path}: {cause}") from error
