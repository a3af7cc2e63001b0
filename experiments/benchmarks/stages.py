"""Where a training pass on AN4 spends its time: in scores, in the criterion or in sums.

python -m experiments.benchmarks.stages an4/etc WORK
"""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import cyclopts
import equinox as eqx
import jax
import numpy as np

import jhmm
from experiments.benchmarks.beside_kaldi import tied_set, training_set
from experiments.benchmarks.ergodic import problem
from experiments.benchmarks.timing import in_turn, timed
from jhmm.cli.inputs import start_jax
from jhmm.data.workers import map_batches
from jhmm.model.tiles import Packed, batch_sums, pack
from jhmm.updates.statistics import Tally, mixture_scores

EVERY = 3  # One utterance in so many is used.


@eqx.filter_jit
def weigh(criterion: jhmm.Criterion, model: jhmm.AcousticModel, batch: jhmm.Batch, scores: jax.Array) -> Any:
    return batch.with_transitions(model.log_transitions).map(criterion.weights, scores)


@jax.jit
def add(sums: Any, packed: Packed, batch: jhmm.Batch, scores: jax.Array, weights: Any) -> Any:
    sides = [weights.support, weights.opposition][: len(sums)]
    sides = [side * batch.mask[..., None] for side in sides]
    return batch_sums(sums, packed, batch.frames, scores, sides, batch.columns)


def profile(criterion: jhmm.Criterion, model: jhmm.Recognizer, features: Any, texts: Any) -> str:
    acoustic, packed = model.acoustic, pack(model.acoustic.mixtures)
    made = jax.device_put(list(jhmm.make_batches(model, features, texts, criterion)))
    criterion, batches = jhmm.prepare(criterion, acoustic, made)
    batches, empty = list(map(criterion.view, batches)), Tally.empty(criterion, acoustic).gaussians

    def each(function: Any, *arguments: Any) -> list[Any]:
        items = list(zip(batches, *arguments, strict=True))
        return list(map_batches(lambda own: function(*own), items, None, finish=jax.block_until_ready))

    score = functools.partial(each, functools.partial(mixture_scores, criterion, packed))
    weights = functools.partial(each, functools.partial(weigh, criterion, acoustic), scores := score())
    sums = functools.partial(each, functools.partial(add, empty, packed), scores, weights())
    frames = sum(map(len, features))
    states = sum(
        int(own.length.max()) * len(own.length) * graph.pdf.shape[-1]
        for own in batches
        for graph in (own.reference, own.competitors)
        if graph is not None
    )
    prepare: list[Any] = [lambda: jhmm.prepare(criterion, acoustic, made)] * criterion.needs_preparing
    found = in_turn(frames, *map(timed, (score, weights, sums, *prepare)), rounds=3)
    times = [f"{np.median(own):.1f}" for own, _ in found] + [""] * (not prepare)
    return f"{' | '.join(times)} | {states / frames:.0f}"


def main(etc: Path, work: Path, *, every: int = EVERY) -> None:
    """WORK is that of `experiments.benchmarks.performance`. Times are microseconds a frame."""
    start_jax()
    cases: dict[str, tuple[jhmm.Criterion, Callable[[Path, Path], Any]]] = {
        "ML, monophones": (jhmm.ML(), training_set),
        **{f"ML, {n:,} Gaussians": (jhmm.ML(), functools.partial(tied_set, n)) for n in (10_000, 100_000)},
        "ML, ergodic": (jhmm.ML(), problem),
        "MMI": (jhmm.MMI(), training_set),
        "MDE": (jhmm.MDE(), training_set),
    }
    print("| pass | scores | criterion | sums | preparing | states visited on a frame |\n" + "|---" * 6 + "|")
    for name, (criterion, make) in cases.items():
        model, features, texts, *_ = make(etc, work)
        step = 1 if make is problem else every
        print(f"| {name} | {profile(criterion, model, features[::step], texts[::step])} |", flush=True)


if __name__ == "__main__":
    cyclopts.run(main)
