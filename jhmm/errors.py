"""The error for mistakes that a user can put right."""

import math
from collections.abc import Iterable


class JhmmError(ValueError):
    """Bad input. The message names the cause and says what to do."""


def require(condition: object, message: str) -> None:
    if not condition:
        raise JhmmError(message)


def require_choice(name: str, value: object, *choices: str) -> None:
    require(value in choices, f"{name} must be {' or '.join(map(repr, choices))}, not {value!r}.")


def require_positive(name: str, value: float, *, or_zero: bool = False) -> None:
    least = "zero or more" if or_zero else "positive"
    require(0 < value < math.inf or (or_zero and value == 0), f"{name} must be {least}, not {value}.")


def some(names: Iterable[object], most: int = 8) -> str:
    """The first few names, for a message."""
    listed = [str(name) for name in names]
    more = f" and {len(listed) - most} more" if len(listed) > most else ""
    return ", ".join(listed[:most]) + more
