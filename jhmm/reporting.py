"""Warnings, progress lines and progress bars. All go to standard error, and only warnings by default."""

import contextlib
import contextvars
import logging
import re
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, TypeVar

if TYPE_CHECKING:
    from rich.console import Console

Item = TypeVar("Item")

log = logging.getLogger("jhmm")
_console: contextvars.ContextVar["Console | None"] = contextvars.ContextVar("console", default=None)


def printable(text: str) -> str:
    """Users' text must not drive the terminal."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff]", lambda own: ascii(own[0])[1:-1], text)


class _Printer(logging.Handler):
    def __init__(self, console: "Console") -> None:
        super().__init__()
        self.console = console

    def emit(self, record: logging.LogRecord) -> None:
        prefix = "warning: " if record.levelno >= logging.WARNING else ""
        self.console.out(printable(prefix + record.getMessage()), highlight=False)


@contextlib.contextmanager
def show_progress() -> Iterator[None]:
    """Inside this block, print progress lines, and draw bars on a terminal or in a notebook."""
    from rich.console import Console

    if _console.get():
        yield
        return
    console = Console(stderr=True)
    printer, token, level, propagate = _Printer(console), _console.set(console), log.level, log.propagate
    log.addHandler(printer)
    log.setLevel(logging.INFO)
    log.propagate = False
    try:
        yield
    finally:
        log.removeHandler(printer)
        log.setLevel(level)
        log.propagate = propagate
        _console.reset(token)


def track(items: Iterable[Item], description: str, total: int | None = None) -> Iterator[Item]:
    console = _console.get()
    if console and (console.is_terminal or console.is_jupyter):
        from rich.progress import Progress

        with Progress(console=console, transient=True, redirect_stdout=False) as progress:
            yield from progress.track(items, total=total, description=description)
    else:
        yield from items
