"""One line that says what is being done. Imports no torch, so that it can show the imports too.

Work reports to it from anywhere. Nothing is shown unless the caller has opened a display.
"""

import io
import itertools
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from tqdm import tqdm

# Seconds between redrawings on a terminal, and between lines elsewhere.
_REDRAW, _LINE = 0.5, 30.0


class Display(tqdm):  # type: ignore[type-arg]
    """A thread keeps its clock going, however long one piece of work takes."""

    # Its own thread redraws it, and no other process does.
    monitor_interval, _lock = 0, threading.RLock()

    def __init__(self) -> None:
        self.headings, self.text = list[str](), ""
        self._redraws, self._stopped = _is_watched(), threading.Event()
        super().__init__(
            bar_format="[{elapsed}] {desc}",
            file=sys.stderr if self._redraws else io.StringIO(),
            dynamic_ncols=self._redraws,
            leave=False,
            miniters=1,
            delay=_REDRAW / 2,
        )
        self._thread = threading.Thread(target=self._tick, daemon=True)
        self._thread.start()

    def _tick(self) -> None:
        while not self._stopped.wait(_REDRAW if self._redraws else _LINE):
            self.desc = " | ".join(filter(None, [*self.headings, self.text]))
            if self._redraws:
                self.update()
            else:
                print(self, file=sys.stderr, flush=True)

    def stop(self) -> None:
        self._stopped.set()
        self._thread.join()
        self.close()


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
                display.stop()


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
