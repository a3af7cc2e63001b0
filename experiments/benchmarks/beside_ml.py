"""Each criterion's pass beside ML's, on AN4. A pass has its update, and any look at the data before it."""

import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax

import jhmm
from experiments.benchmarks.beside_kaldi import training_set
from experiments.benchmarks.timing import Row, in_turn, peak_megabytes, timed
from jhmm.training.methods import DEFAULTS
from jhmm.training.passes import make_pass

COSTS = {"mars": 3, "mde": 3, "mcmi": 3, "mmi": 5, "mce": 5}
EVERY = 3  # One utterance in so many is used, as lattices take long to make.


def criteria(names: tuple[str, ...], options: dict[str, Any], etc: Path, work: Path) -> Iterator[Row]:
    model, features, texts = training_set(etc, work)
    features, texts = features[::EVERY], texts[::EVERY]

    def a_pass(name: str, **options: Any) -> Callable[[], float]:
        criterion, rule = DEFAULTS[name]
        batches = jhmm.make_batches(model, features, texts, criterion, **options)
        made = functools.cache(lambda: make_pass(criterion, rule, batches, model.acoustic, 0))
        return timed(lambda: jax.block_until_ready(made()(model.acoustic).model))

    ml = a_pass("ml")
    for name in names:
        (ours, compiling), (theirs, _) = in_turn(
            sum(map(len, features)), a_pass(name, **options), ml, rounds=3
        )
        work_done = f"{name.upper()} pass" + ", on lattices" * bool(options)
        yield Row(
            work_done,
            "ML pass",
            ours,
            theirs,
            cost=COSTS[name],
            compiling=compiling,
            megabytes=(peak_megabytes(), None),
        )
