"""Time two things in turn."""

import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

ROUNDS = 9


def timed(function: Callable[[], Any]) -> Callable[[], float]:
    """The function must wait for its result."""

    def seconds() -> float:
        started = time.perf_counter()
        function()
        return time.perf_counter() - started

    return seconds


def in_turn(
    frames: int, *sides: Callable[[], float], rounds: int = ROUNDS
) -> list[tuple[list[float], float]]:
    """For each side, its microseconds a frame in each round, and the seconds that a first round took more."""
    seconds = np.array([[side() for side in sides] for _ in range(1 + rounds)]).T
    return [
        ((1e6 * times[1:] / frames).tolist(), max(times[0] - np.median(times[1:]), 0.0)) for times in seconds
    ]


def with_spread(values: Sequence[float] | np.ndarray) -> str:
    """The median, and the least and the greatest if there are several."""
    return f"{np.median(values):.2f}" + f" ({min(values):.2f} to {max(values):.2f})" * (len(values) > 1)


def markdown(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(cells)} |" for cells in (header, ["---"] * len(header), *rows))


def peak_megabytes() -> float:
    """Of this process alone. `getrusage` would count the parent's peak too."""
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1024


def require_agreement(agrees: object, check: str) -> str:
    if not agrees:
        raise SystemExit(f"The two disagree, so their times cannot be compared: {check}.")
    return check
