"""One pass over the data, with a closed-form update at its end or a gradient step on each batch."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
import optax

from jhmm.criteria.batch import Batch
from jhmm.criteria.criterion import Criterion
from jhmm.data.workers import map_batches
from jhmm.model.acoustic import AcousticModel
from jhmm.reporting import track
from jhmm.updates.gradient import Offsets, gradient_step
from jhmm.updates.statistics import Statistics, accumulate
from jhmm.updates.update import Update


class PassResult(NamedTuple):
    model: AcousticModel
    objectives: list[np.ndarray]  # for each batch, each utterance's
    occupancy: np.ndarray | None = None
    floored: int = 0


Pass = Callable[[AcousticModel], PassResult]


def collect(
    criterion: Criterion, model: AcousticModel, batches: Sequence[Batch]
) -> tuple[Statistics, list[np.ndarray]]:
    """The statistics of all batches, and each batch's objectives."""
    total, objectives = None, []
    for statistics, own in map_batches(functools.partial(accumulate, criterion, model), batches, "Training"):
        # Summed on the host, where float64 is always to be had.
        statistics = jax.tree.map(lambda array: np.asarray(array, np.float64), statistics)
        total = statistics if total is None else total + statistics
        objectives.append(own)
    return jax.tree.map(lambda array: np.asarray(array, model.mixtures.means.dtype), total), objectives


def closed_form_pass(criterion: Criterion, update: Update, batches: Sequence[Batch]) -> Pass:
    def run(model: AcousticModel) -> PassResult:
        statistics, objectives = collect(criterion, model, batches)
        model, info = update(model, statistics)
        return PassResult(model, objectives, np.asarray(statistics.support.occupancy), int(info.floored))

    return run


def gradient_pass(
    criterion: Criterion,
    optimiser: optax.GradientTransformation,
    batches: Sequence[Batch],
    start: AcousticModel,
    seed: int,
) -> Pass:
    """Each call goes on from where the last one ended, with the batches in a new order."""
    offsets, random = Offsets.zeros(start), np.random.default_rng(seed)
    state = optimiser.init(offsets)

    def run(_: AcousticModel) -> PassResult:
        nonlocal offsets, state
        objectives = {}
        for index in track(random.permutation(len(batches)), "Training"):
            offsets, state, own = gradient_step(criterion, optimiser, start, offsets, state, batches[index])
            objectives[index] = np.asarray(own)
        return PassResult(offsets.apply(start), [objectives[index] for index in range(len(batches))])

    return run
