"""The results of `experiments.benchmarks.librispeech`: their file, their tables and their plot."""

import dataclasses
import json
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from experiments.benchmarks.process_trees import Cost
from experiments.benchmarks.timing import markdown, with_spread

# Each comparison's title, its row, and its step.
COMPARED = (
    ("train a SAT model on 5.3 hours, from audio", "train", "train"),
    ("build its graph for the trigram", "graph", "build"),
    ("decode 0.9 hours, from audio", "decode", "decode"),
    ("align 5.3 hours, from audio to words and phones", "align", "align"),
    ("make training lattices for 0.7 hours", "lattices", "lattices"),
    ("an MMI pass on those lattices", "lattices", "mmi"),
    ("train monophones on AN4, from audio", "an4", "train"),
)
ALONE = (
    ("load that graph from the cache", "graph", "load"),
    ("align 5.3 hours, with compiling", "align", "first"),
    ("train the SAT model on 8.9 hours", "more", "train"),
    ("train quinphones on 5.3 hours", "quinphones", "train"),
    ("build their graph for the trigram", "quinphones", "build"),
)
SYSTEMS = (
    ("Kaldi, on the 5.3 hours of `train`", "decode", "Kaldi"),
    ("jhmm, on the same", "decode", "jhmm"),
    ("jhmm, on the 8.9 hours of `train` and `more`", "more", "jhmm"),
)
HEADLINE: Sequence[tuple[str, str, Callable[["Step"], str]]] = (
    ("word errors on new speakers", "decode", lambda step: f"{step.outcome['rate']:.1f}%"),
    ("training on 5.3 hours", "train", lambda step: f"{step.cost.seconds:.0f} s"),
    ("decoding 0.9 hours", "decode", lambda step: f"{step.cost.seconds:.0f} s"),
    ("aligning 5.3 hours", "align", lambda step: f"{step.cost.seconds:.0f} s"),
    ("peak memory in training", "train", lambda step: f"{step.cost.megabytes / 1000:.1f} GB"),
)
OUTCOMES = {
    "pdfs": "{:,} tied states",
    "gaussians": "{:,} Gaussians",
    "arcs": "{:,} arcs",
    "density": "{:.1f} words on a frame",
}


@dataclasses.dataclass(frozen=True)
class Step:
    """What one toolkit did, and what came of it."""

    toolkit: str
    name: str
    cost: Cost
    outcome: dict[str, Any] = dataclasses.field(default_factory=dict)

    @property
    def described(self) -> str:
        return ", ".join(
            text.format(self.outcome[name]) for name, text in OUTCOMES.items() if name in self.outcome
        )


Results = Mapping[str, Sequence[Step]]


def read_results(path: Path) -> dict[str, list[Step]]:
    return {
        row: [Step(**step | {"cost": Cost(**step["cost"])}) for step in steps]
        for row, steps in json.loads(path.read_text()).items()
    }


def write_results(path: Path, results: Results) -> None:
    def rounded(text: str) -> float:
        return float(f"{float(text):.5g}")

    fields = {row: list(map(dataclasses.asdict, steps)) for row, steps in results.items()}
    path.write_text(json.dumps(json.loads(json.dumps(fields), parse_float=rounded), indent=1) + "\n")


def tables(results: Results) -> dict[str, str]:
    """Markdown, by name."""

    def first(row: str, toolkit: str, name: str) -> Step | None:
        return next((s for s in results.get(row, ()) if (s.toolkit, s.name) == (toolkit, name)), None)

    compared = [
        [
            title,
            *(_seconds(step.cost) for step in (theirs, ours)),
            f"**{theirs.cost.seconds / ours.cost.seconds:.2f}**",
            f"{theirs.cost.megabytes:,.0f} and {ours.cost.megabytes:,.0f}",
            "; ".join(f"{step.toolkit} {step.described}" for step in (theirs, ours) if step.described),
        ]
        for title, row, name in COMPARED
        if (theirs := first(row, "Kaldi", name)) and (ours := first(row, "jhmm", name))
    ]
    alone = [
        [title, _seconds(step.cost), f"{step.cost.megabytes:,.0f}", step.described]
        for title, row, name in ALONE
        if (step := first(row, "jhmm", name))
    ]
    errors = [
        [title, _errors(step.outcome)]
        for title, row, toolkit in SYSTEMS
        if (step := first(row, toolkit, "decode"))
    ]
    headline = [
        [title, *(shown(step) for step in steps if step)]
        for title, row, shown in HEADLINE
        if all(steps := [first(row, toolkit, row) for toolkit in ("Kaldi", "jhmm")])
    ]
    passes = [
        [
            step.name.upper(),
            f"{1e6 * np.median(found['pass']) / found['frames']:.1f}",
            with_spread(np.divide(found["pass"], found["products"])),
            f"{found['compiling']:.0f}",
            "" if step.name == "mcmi" else f"{found['compiling_again']:.1f}",
        ]
        for step in results.get("passes", ())
        if (found := step.outcome)
    ]
    seconds = "seconds (CPU seconds)"
    headers = {
        "beside-kaldi": ("work", f"Kaldi, {seconds}", "jhmm", "times as fast", "peak MB", "results"),
        "alone": ("work", seconds, "peak MB", "results"),
        "errors": ("SAT triphones, by ML", "word errors on test, %"),
        "headline": ("", "Kaldi", "jhmm"),
        "passes": (
            "criterion",
            "µs a frame",
            "over the products",
            "compiling, s",
            "after a change of setting, s",
        ),
    }
    bodies = zip(headers.items(), (compared, alone, errors, headline, passes), strict=True)
    return {name: markdown(header, rows) for (name, header), rows in bodies if rows}


def _seconds(cost: Cost) -> str:
    return "{:,.{}f} ({:,.{}f})".format(
        cost.seconds, (digits := int(cost.seconds < 20)), cost.cpu_seconds, digits
    )


def _errors(outcome: Mapping[str, Any]) -> str:
    return "{rate:.2f} ({interval[0]:.1f} to {interval[1]:.1f})".format(**outcome)


def plot(steps: Sequence[Step], file: Path) -> None:
    from jhmm.plot_style import Plot  # Matplotlib's memory would count in that of the measured processes.

    figure = Plot((6.4, 3.8))
    axes = figure.subplots()
    for toolkit in ("jhmm", "Kaldi"):
        points = [
            (s.cost.seconds, s.outcome["rate"], s.outcome["beam"]) for s in steps if s.toolkit == toolkit
        ]
        axes.plot(*list(zip(*points, strict=True))[:2], marker="o", label=toolkit)
        for seconds, rate, beam in points:
            axes.annotate(f"beam {beam}", (seconds, rate), (5, 5), textcoords="offset points")
    axes.margins(0.2, 0.1)
    axes.set(
        xlim=0,
        xlabel="seconds on two cores",
        ylabel="word errors, %",
        title="Decoding 0.9 hours of LibriSpeech",
    )
    axes.legend(frameon=False)
    figure.savefig(file, dpi=100)
