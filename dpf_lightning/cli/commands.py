"""The commands. Each checks its arguments before it imports torch, and returns an exit status."""

import gc
import inspect
import os
import shlex
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..errors import InputError, Interrupted
from ..inputs.numbers import positive_count, positive_real
from ..inputs.validation import validated
from ..runtime.progress import make_room, report
from .arguments import require_count, require_only
from .requests import comparison_request, fit_request, sweep_request
from .scaffold import write_scaffold
from .usage import PROGRAM, usage

if TYPE_CHECKING:
    from ..results.checks import Check

OK, FAILED, BAD_INPUT, UNRELIABLE = 0, 1, 2, 3
Flags = dict[str, Any]
_PATHS = 200


def _announce(command: str) -> None:
    if "torch" not in sys.modules and os.environ.get("LOCAL_RANK", "0") == "0":
        print(f"{command}: loading torch and Lightning", file=sys.stderr, flush=True)


def _say(text: str) -> None:
    make_room()
    print(text, flush=True)


@contextmanager
def _quick_imports() -> Iterator[None]:
    """Torch and Lightning make a million lasting objects. Searching them for garbage takes 2 s."""
    is_first = "torch" not in sys.modules
    gc.disable()
    report("loading torch")
    try:
        yield
    finally:
        report("starting")
        if is_first:
            gc.freeze()
        gc.enable()


def fit(words: list[str], flags: Flags) -> int:
    require_count(words, 0, usage("fit"))
    settings, resume = fit_request(flags)
    _announce("fit")

    with _quick_imports():
        from ..results.reports import run_report
        from ..training.api import system_of
        from ..training.launching import is_first_rank
        from ..training.runner import run

    # Rank 0 speaks for the run. A launcher would kill it if another rank exited non-zero.
    speaks = is_first_rank(settings.trainer)
    try:
        result = run(*system_of(settings), resume=resume)
    except Interrupted:
        if speaks:
            raise
        return OK
    if not speaks:
        return OK
    _say(run_report(result))
    if result.directory is None:
        return FAILED
    return OK if result.status == "ok" else UNRELIABLE


def sweep(words: list[str], flags: Flags) -> int:
    require_count(words, 0, usage("sweep"))
    settings, options = sweep_request(flags)
    _announce("sweep")

    with _quick_imports():
        from ..training.team import team_for
        from ..workflows.sweep import run_sweep
        from ..workflows.sweep_runs import Runs, serve

    with team_for(settings.trainer) as team:
        if team and team.rank:
            serve(team, settings)
            return OK
        summary = run_sweep(settings, *options, Runs(team=team))
    _say(str(summary))
    return OK if summary.is_ok else UNRELIABLE


def _status(checks: Sequence["Check"]) -> int:
    if any(one.verdict == "DISAGREES" for one in checks):
        return FAILED
    is_sound = all(one.verdict == "agrees" and one.result.status == "ok" for one in checks)
    return OK if is_sound else UNRELIABLE


def check(words: list[str], flags: Flags) -> int:
    require_count(words, 1, usage("check"))
    require_only(flags, ("plugin", "clones"), "check")

    with _quick_imports():
        from ..results.checks import DEFAULT_CLONES, check_report
        from ..workflows.check import check

    clones = positive_count("clones", flags.get("clones", DEFAULT_CLONES))
    checks = check(Path(words[0]).expanduser(), flags.get("plugin", []), clones)
    _say(check_report(checks))
    return _status(checks)


def paths(words: list[str], flags: Flags) -> int:
    require_count(words, 1, usage("paths"))
    require_only(flags, ("plugin", "count", "seed", "duration"), "paths")
    count = positive_count("count", flags.get("count", _PATHS))
    seed = (
        validated({"lam": 0, "t_end": 1, "seed": flags["seed"]}).seed if "seed" in flags else None
    )
    duration = positive_real("duration", flags["duration"]) if "duration" in flags else None

    with _quick_imports():
        from ..workflows.paths import paths_report, write_paths

    written = write_paths(
        Path(words[0]).expanduser(), flags.get("plugin", []), count, seed, duration
    )
    _say(paths_report(written))
    return OK if written.result.status == "ok" else UNRELIABLE


def compare(words: list[str], flags: Flags) -> int:
    """Of stored runs, or else of fresh ones."""
    is_fresh = not words and bool(flags.keys() & {"config", "system", "plugin"})
    requests = comparison_request(flags) if is_fresh else []
    if not is_fresh:
        require_only(flags, ("out", "wandb"), "compare")
    if not is_fresh and len(words) < 2:
        raise InputError("compare needs at least two run directories, or a --config to solve")

    with _quick_imports():
        from ..results.reports import file_lines
        from ..workflows.stored_comparison import compare_methods, compare_stored

    if is_fresh:
        comparison, directory = compare_methods(requests)
    else:
        places = [Path(word).expanduser() for word in words]
        comparison, directory = compare_stored(places, flags.get("out"), flags.get("wandb", {}))
    _say("\n".join([str(comparison), *file_lines(directory)]))
    if comparison.verdict == "DISAGREE":
        return FAILED
    return UNRELIABLE if is_fresh and not comparison.agrees else OK


def reproduce(words: list[str], flags: Flags) -> int:
    require_count(words, 0, usage("reproduce"))
    require_only(flags, ("out", "seed", "tolerance", "flow", "wandb"), "reproduce")
    if validated({**flags, "lam": 0, "t_end": 1}).flow.kind not in ("auto", "neural"):
        raise InputError("flow.kind: reproduce takes auto or neural, which suit all four systems")

    from ..results.checks import check_report
    from ..workflows.reproduce import reproduce

    directory = Path(flags.get("out", "runs/reproduce")).expanduser()
    checks = reproduce(directory, flags)
    for name, group in checks.items():
        _say(f"\n{name}: {directory / name}.png\n{check_report(group)}")
    return _status([one for group in checks.values() for one in group])


def systems(words: list[str], flags: Flags) -> int:
    require_count(words, 0, usage("systems"))
    require_only(flags, ("plugin",), "systems")

    from ..model.registry import available

    for name, factory in available(flags.get("plugin", [])).items():
        parameters = inspect.signature(factory).parameters.values()
        listed = ", ".join(
            p.name if p.default is p.empty else f"{p.name}={p.default}" for p in parameters
        )
        summary = (inspect.getdoc(factory) or "").partition("\n")[0]
        _say(f"{name}({listed})\n    {summary}".rstrip())
    return OK


def new(words: list[str], flags: Flags) -> int:
    require_count(words, 1, usage("new"))
    require_only(flags, ("out",), "new")

    from ..model.registry import available, is_builtin

    taken = {name for name, factory in available().items() if not is_builtin(factory)}
    plugin, config = write_scaffold(words[0], Path(flags.get("out", ".")).expanduser(), taken)
    _say(
        f"wrote {plugin} and {config}. Run them with:\n"
        f"  {PROGRAM} fit --config {shlex.quote(str(config))}"
    )
    return OK
