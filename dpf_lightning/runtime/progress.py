"""One line that says what is being done. Imports no torch, so that it can show the imports too.

Work reports to it from anywhere. Nothing is shown unless the caller has opened a display.
"""

import itertools
import shutil
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

# Seconds between redrawings on a terminal, and between lines elsewhere.
_REDRAW, _LINE = 0.5, 30.0


class Display:
    """A thread keeps its clock going, however long one piece of work takes."""

    def __init__(self) -> None:
        self.headings, self.text = list[str](), ""
        self._began, self._width = time.monotonic(), 0
        self._stream, self._redraws = sys.stderr, _is_watched()
        self._stopped, self._lock = threading.Event(), threading.Lock()
        self._thread = threading.Thread(target=self._tick, daemon=True)
        self._thread.start()

    def _tick(self) -> None:
        while not self._stopped.wait(_REDRAW if self._redraws else _LINE):
            parts = " | ".join(filter(None, [*self.headings, self.text]))
            line = f"[{clock(time.monotonic() - self._began)}] {parts}"
            if self._redraws:
                # A line that wraps could not be taken back.
                is_terminal = self._stream.isatty()
                self._draw(line[: shutil.get_terminal_size().columns - 1] if is_terminal else line)
            else:
                print(line, file=self._stream, flush=True)

    def _draw(self, line: str) -> None:
        with self._lock:
            if line or self._width:
                print(f"\r{line:<{self._width}}\r", end="", file=self._stream, flush=True)
            self._width = len(line)

    def clear(self) -> None:
        self._draw("")

    def close(self) -> None:
        self._stopped.set()
        self._thread.join()
        self.clear()


_display: ContextVar[Display | None] = ContextVar("display", default=None)
_counter: ContextVar[tuple[str, float, Iterator[int]] | None] = ContextVar("counter", default=None)


def _is_watched() -> bool:
    """On a terminal or in a notebook."""
    return bool(sys.stderr and sys.stderr.isatty()) or "ipykernel" in type(sys.stderr).__module__


@contextmanager
def showing(heading: str = "", wanted: bool | None = None) -> Iterator[None]:
    """Opens the display if it is `wanted`, by default where someone watches, and adds a heading."""
    outer = _display.get()
    opens = outer is None and (_is_watched() if wanted is None else wanted)
    token = _display.set(display := Display() if opens else None if wanted is False else outer)
    try:
        if display is not None:
            display.headings, display.text = [*display.headings, heading], ""
        yield
    finally:
        _display.reset(token)
        if display is not None:
            display.headings, display.text = display.headings[:-1], ""
            if opens:
                display.close()


@contextmanager
def phase(heading: str) -> Iterator[None]:
    """A heading for a display that is already open."""
    with showing(heading, is_shown()):
        yield


def is_shown() -> bool:
    return _display.get() is not None


def report(text: str, share: float | None = None) -> None:
    """What is being done under the present heading, and the share of it that is done."""
    if (display := _display.get()) is not None:
        display.text = text if share is None else f"{text} {min(0.99, share):.0%}"


@contextmanager
def counting(text: str, steps: float) -> Iterator[None]:
    """Reports the share of so many steps of particles that have been taken."""
    token = _counter.set((text, steps, itertools.count(1)))
    try:
        yield
    finally:
        _counter.reset(token)


def count_steps(more: int) -> None:
    if (counter := _counter.get()) is not None:
        text, steps, taken = counter
        report(text, max(itertools.islice(taken, more)) / steps)


def make_room() -> None:
    """Before anything else is printed."""
    if (display := _display.get()) is not None:
        display.clear()


def clock(seconds: float) -> str:
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes}:{rest:02d}"
