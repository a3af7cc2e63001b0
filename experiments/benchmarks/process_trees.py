"""Measure a command together with every process that it starts. This needs Linux."""

import contextlib
import dataclasses
import os
import shlex
import subprocess
import threading
import time
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

SAMPLING_INTERVAL = 0.2  # seconds, at the least
SAMPLING_LOAD = 0.01  # of one core, at the most


@dataclasses.dataclass(frozen=True)
class Cost:
    """What a command took. `megabytes` is the largest sample of its summed proportional set sizes (PSS)."""

    seconds: float
    cpu_seconds: float
    megabytes: float
    largest_process: float  # The peak resident set size (RSS) in megabytes. It is exact, not sampled.


def total_cost(costs: Collection[Cost]) -> Cost:
    """Of commands that ran one after another."""
    return Cost(
        sum(cost.seconds for cost in costs),
        sum(cost.cpu_seconds for cost in costs),
        max(cost.megabytes for cost in costs),
        max(cost.largest_process for cost in costs),
    )


def measure_tree(command: Sequence[str | Path], environment: Mapping[str, str], log: Path) -> Cost:
    """Run the command, and add its output to the log."""
    samples, finished = [0.0], threading.Event()

    def sample() -> None:
        interval = SAMPLING_INTERVAL
        while not finished.wait(interval):
            before = time.thread_time()
            samples.append(sum(map(_proportional_megabytes, _process_tree(process.pid))))
            interval = max(SAMPLING_INTERVAL, (time.thread_time() - before) / SAMPLING_LOAD)

    text = shlex.join(map(str, command))
    with log.open("a") as file:
        print("$", text, file=file, flush=True)
        started = time.perf_counter()
        process = subprocess.Popen(command, env=environment, stdout=file, stderr=file)
    threading.Thread(target=sample, daemon=True).start()
    _, status, usage = os.wait4(process.pid, 0)
    seconds = time.perf_counter() - started
    finished.set()
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise SystemExit(f"`{text}` failed. See the end of {log}.")
    return Cost(seconds, usage.ru_utime + usage.ru_stime, max(samples), usage.ru_maxrss / 1024)


def _process_tree(root: int) -> list[int]:
    children = defaultdict(list)
    for folder in Path("/proc").iterdir():
        if folder.name.isdigit():
            with contextlib.suppress(OSError, IndexError):  # The process may have ended since.
                parent = (folder / "stat").read_bytes().rpartition(b")")[2].split()[1]
                children[int(parent)].append(int(folder.name))
    tree = [root]
    for process in tree:
        tree.extend(children[process])
    return tree


def _proportional_megabytes(process: int) -> float:
    """A page that several processes share counts once in their sum, so forks are not counted twice."""
    with contextlib.suppress(OSError, IndexError):
        return int(Path(f"/proc/{process}/smaps_rollup").read_text().split("\nPss:")[1].split()[0]) / 1024
    return 0.0
