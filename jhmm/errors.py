"""The error for mistakes that a user can put right."""

from collections.abc import Iterable


class JhmmError(ValueError):
    """Bad input. The message names the cause and says what to do."""


def require(condition: object, message: str) -> None:
    if not condition:
        raise JhmmError(message)


def some(names: Iterable[object], most: int = 8) -> str:
    """The first few names, for a message."""
    listed = [str(name) for name in names]
    more = f" and {len(listed) - most} more" if len(listed) > most else ""
    return ", ".join(listed[:most]) + more
