"""Weights & Biases runs that never prompt, hang or take a result down with them."""

import logging
import multiprocessing
import os
import shlex
import threading
import uuid
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from ..inputs.numbers import parse_number
from ..inputs.settings import Settings, WandbSettings

_INIT_SECONDS = 15
_FINISH_SECONDS = 30
_LAST_RUN = "last_run.txt"
_used_ids: set[str | None] = set()
logger = logging.getLogger(__name__)


def default_group(settings: Settings, tilt: str | None = None) -> str:
    """One name for every run of a system at one λ, whatever its method."""
    variant = zlib.crc32(_spelled(settings.params).encode())
    return (
        settings.wandb.group
        or os.environ.get("WANDB_RUN_GROUP")
        or f"{settings.system[:60]}-{variant:08x} {tilt or f'lam={settings.lam:.12g}'}"
    )


def _spelled(value: Any) -> str:
    """One spelling for a parameter, whether it is 1, 1.0 or a stored config's "1.0"."""
    if isinstance(value, dict):
        return repr(sorted((key, _spelled(item)) for key, item in value.items()))
    if isinstance(value, list | tuple):
        return repr([_spelled(item) for item in value])
    number = parse_number(str(value))
    return str(value).lower() if number is None else repr(number)


def _own_settings() -> Any:
    """What wandb reads from the environment, and from the files that `wandb offline` writes."""
    import wandb

    own = wandb.Settings(silent=True)
    if folder := os.environ.get("WANDB_CONFIG_DIR"):
        own.settings_system = str(Path(folder).expanduser() / "settings")
    own.update_from_system_settings()
    own.update_from_env_vars(dict(os.environ))
    return own


def _has_login(own: Any) -> bool:
    from wandb.sdk.lib.wbauth import read_netrc_auth

    return bool(own.api_key or own.identity_token_file or read_netrc_auth(host=own.base_url))


def _modes(settings: WandbSettings) -> list[str]:
    """The modes to try, in order. If wandb's settings cannot be read, nothing is uploaded."""
    if settings.mode in ("disabled", "offline"):
        return ["offline"] * (settings.mode == "offline")
    try:
        own = _own_settings()
        mode = own.mode if settings.mode == "auto" else settings.mode
        if mode not in ("disabled", "offline", "dryrun") and _has_login(own):
            return ["online", "offline"]
    except Exception as error:
        logger.warning("W&B's settings cannot be read (%s)", str(error).partition("\n")[0])
        return ["offline"]
    return [] if mode == "disabled" else ["offline"]


@contextmanager
def wandb_run(
    settings: WandbSettings,
    directory: Path | None,
    group: str,
    job_type: str,
    config: Mapping[str, Any],
    continues: bool = False,
) -> Iterator[Any]:
    """A started run, or None if W&B is switched off or broken.

    One that `continues` takes up the run that last did so in this directory, if there is one.
    """
    run = None
    details = {"group": group, "job_type": job_type, "config": dict(config)}
    for mode in _modes(settings) if directory is not None else []:
        try:
            run = _start(settings, mode, directory or Path(), continues, **details)
            break
        except Exception as error:
            logger.warning("W&B could not start %s (%s)", mode, str(error).partition("\n")[0])
    try:
        yield run
    except BaseException:
        _finish(run, exit_code=1)
        raise
    _finish(run, exit_code=0)


def _start(
    settings: WandbSettings, mode: str, directory: Path, continues: bool, **details: Any
) -> Any:
    # Offline must mean that nothing leaves the machine.
    if mode == "offline":
        os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
    import wandb

    own = _own_settings()
    options = wandb.Settings(
        silent=True, console="off", init_timeout=_INIT_SECONDS, x_disable_stats=mode == "offline"
    )
    # Without it, wandb's exit handler waits for a stuck upload for ever.
    if "finish_timeout" in wandb.Settings.model_fields:
        options.finish_timeout = own.finish_timeout or _FINISH_SECONDS
    # An agent's WANDB_RUN_ID names one run. A sweep's runs, or a later one, must not overwrite it.
    is_taken = own.run_id in _used_ids or multiprocessing.parent_process() is not None
    _used_ids.add(own.run_id)
    is_default = settings.project == WandbSettings.model_fields["project"].default
    name, note = directory.resolve().name, directory / "wandb" / _LAST_RUN
    last_mode, _, last_id = (note.read_text() if continues and note.is_file() else "").partition(
        " "
    )
    run_id = uuid.uuid4().hex[:12] if own.run_id and (is_taken or last_id) else None
    # W&B resumes only a run that its service has.
    if last_mode == mode == "online":
        run_id, details = last_id, details | {"resume": "allow"}
    elif last_id:
        name, details = f"{name} (continued)", details | {"notes": f"continues run {last_id}"}
    run = wandb.init(
        id=run_id,
        project=own.project if own.project and is_default else settings.project,
        entity=settings.entity,
        name=name,
        # W&B's service keeps the working directory of the first run in this process.
        dir=str(directory.resolve()),
        mode=mode,  # type: ignore[arg-type]
        reinit="create_new",
        settings=options,
        **details,
    )
    if continues:
        with suppress(OSError):
            note.write_text(f"{mode} {run.id}")
    return run


def _finish(run: Any, exit_code: int) -> None:
    if run is None:
        return

    def finish() -> None:
        try:
            run.finish(exit_code=exit_code)
        except Exception as error:
            logger.warning("W&B could not finish its run (%r)", error)

    # Without a network, finish() waits for ever.
    worker = threading.Thread(target=finish, daemon=True)
    worker.start()
    worker.join(_FINISH_SECONDS + 5)
    if worker.is_alive():
        logger.warning(
            "W&B is not answering; upload the run later with: wandb sync %s",
            shlex.quote(str(Path(run.dir).parent)),
        )


def log_figure(run: Any, path: Path, key: str = "figure") -> None:
    import wandb

    run.log({key: wandb.Image(str(path))})


@contextmanager
def guarded(what: str) -> Iterator[None]:
    """For work that is nice to have once the numbers are safe."""
    try:
        yield
    except Exception as error:
        logger.warning("could not %s (%r)", what, error)
