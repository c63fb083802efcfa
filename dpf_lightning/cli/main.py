"""Choosing the command, and turning its failures into a message and an exit status."""

import io
import logging
import os
import signal
import sys

from .. import __version__
from ..errors import InputError, Interrupted, suggestion
from ..runtime.messages import report_to_stderr
from ..runtime.progress import showing
from . import commands
from .arguments import parse
from .usage import USAGES, help_text

# As if SIGPIPE had ended the command. Windows has no such signal.
_PIPE_CLOSED = 141
_RANKS = ("LOCAL_RANK", "NODE_RANK", "RANK", "SLURM_PROCID")


def main(arguments: list[str] | None = None) -> int:
    try:
        status = _status_of(sys.argv[1:] if arguments is None else arguments)
        sys.stdout.flush()
    except BrokenPipeError:
        # The reader has had enough, as `head` does. Python would flush again at exit, and complain.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _PIPE_CLOSED
    return status


def _status_of(words: list[str]) -> int:
    for stream in (sys.stdout, sys.stderr):
        # A console without Greek letters must not cost the user the summary.
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")
    command = words[0].lower() if words else None
    if command == "--version":
        print(__version__)
        return commands.OK
    if not words or {"-h", "--help"} & set(words) or command == "help":
        print(help_text(command if command in USAGES else None))
        return commands.OK if words else commands.BAD_INPUT
    report_to_stderr(logging.INFO)
    try:
        if command not in USAGES:
            raise InputError(f"unknown command '{words[0]}'. {suggestion(words[0], USAGES)}")
        # Launchers number their processes, and the first speaks for all.
        speaks = all(os.environ.get(name, "0") == "0" for name in _RANKS)
        with showing(command, wanted=speaks):
            return int(getattr(commands, command)(*parse(words[1:])))
    except BrokenPipeError:
        raise
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        return commands.BAD_INPUT
    except OSError as error:
        print(f"error: {error}", file=sys.stderr)
        return commands.FAILED
    except Interrupted as stop:
        return 128 + stop.signal_number
    except KeyboardInterrupt:
        return 128 + signal.SIGINT
