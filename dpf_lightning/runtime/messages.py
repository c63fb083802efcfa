"""Showing the package's log on the terminal. As a library it configures no logging."""

import logging

from .progress import make_room


class _Formatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return ("warning: " if record.levelno >= logging.WARNING else "") + record.getMessage()


class _Handler(logging.StreamHandler):  # type: ignore[type-arg]
    def emit(self, record: logging.LogRecord) -> None:
        make_room()
        if self.stream.isatty():
            # A sweep's worker writes over the display of another process.
            self.stream.write("\x1b[K")
        super().emit(record)


def report_to_stderr(level: int) -> None:
    handler = _Handler()
    handler.setFormatter(_Formatter())
    package = logging.getLogger("dpf_lightning")
    package.handlers, package.propagate = [handler], False
    package.setLevel(level)
