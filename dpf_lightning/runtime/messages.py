"""Showing the package's log on the terminal. As a library it configures no logging."""

import logging


class _Formatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return ("warning: " if record.levelno >= logging.WARNING else "") + record.getMessage()


def report_to_stderr(level: int) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter())
    package = logging.getLogger("dpf_lightning")
    package.handlers, package.propagate = [handler], False
    package.setLevel(level)
