"""What a user should know about how their input was read, gathered for the result."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_gathered: ContextVar[list[str] | None] = ContextVar("remarks", default=None)


def remark(text: str) -> None:
    if (gathered := _gathered.get()) is not None and text not in gathered:
        gathered.append(text)


@contextmanager
def gathered_remarks() -> Iterator[list[str]]:
    gathered: list[str] = []
    token = _gathered.set(gathered)
    try:
        yield gathered
    finally:
        _gathered.reset(token)
