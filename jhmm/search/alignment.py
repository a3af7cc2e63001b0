"""Forced alignment: when each word and unit was said."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jhmm.criteria.batch import Batch
from jhmm.data.batches import pack_batches
from jhmm.data.rejections import Rejections
from jhmm.data.utterances import Utterance
from jhmm.data.workers import map_batches
from jhmm.graphs.builders import transcript_graph
from jhmm.graphs.graph import NO_WORD, SILENCE, Graph
from jhmm.graphs.lexicon import Lexicon
from jhmm.inference.viterbi import best_path
from jhmm.model.acoustic import AcousticModel
from jhmm.search.references import NO_PATH, reference_graphs, usable


class Segment(NamedTuple):
    """A label, on the frames from `start` up to but not including `end`."""

    label: str | int
    start: int
    end: int


class Alignment(NamedTuple):
    """Words and units in order. Frames that none covers are silence."""

    words: list[Segment]
    units: list[Segment]
    pdfs: np.ndarray  # one for each frame
    score: float


def align_utterances(
    model: AcousticModel, lexicon: Lexicon, utterances: Sequence[Utterance], rejections: Rejections
) -> dict[str, Alignment]:
    """Alignments by utterance id. Utterances that cannot be aligned go to `rejections`."""
    utterances = usable(utterances, lexicon, model, rejections)
    rejections.settle()
    graphs = reference_graphs(utterances, functools.partial(transcript_graph, model, lexicon))
    batches = pack_batches([utterance.features for utterance in utterances], graphs)
    unit_names = [model.units[unit] for unit in np.asarray(model.transitions.unit)]
    alignments = {}
    for results in map_batches(functools.partial(_align, model), batches, "Aligning"):
        for index, length, score, pdfs, words, entries in zip(*results, strict=True):
            if index >= 0 and score == -np.inf:
                rejections.add(utterances[index].id, NO_PATH)
            elif index >= 0:
                words, entries = words[:length], entries[:length]
                spoken = _segments(words != NO_WORD, words, words != SILENCE, lexicon.words)
                units = _segments(entries >= 0, entries, words != SILENCE, unit_names)
                alignments[utterances[index].id] = Alignment(spoken, units, pdfs[:length], float(score))
    rejections.settle()
    return alignments


def _segments(
    starts: np.ndarray, numbers: np.ndarray, spoken: np.ndarray, names: Sequence[str]
) -> list[Segment]:
    first = np.flatnonzero(starts).tolist()
    spans = zip(first, [*first[1:], len(starts)], strict=True)
    return [Segment(names[numbers[start]], start, end) for start, end in spans if spoken[start]]


@jax.jit
def _align(model: AcousticModel, batch: Batch) -> tuple[Array, ...]:
    def one(graph: Graph, scores: Array, length: Array) -> tuple[Array, ...]:
        path = best_path(graph, scores, length)
        arcs = path.arcs[:-1]
        # At most one of a frame's arcs enters a unit, and that one has the word.
        entries = jnp.where(arcs >= 0, graph.enters[arcs], -1)
        entering = jnp.take_along_axis(arcs, entries.argmax(1)[:, None], 1)[:, 0]
        return (
            path.score,
            path.pdfs,
            jnp.where(entries.max(1) >= 0, graph.word[entering], NO_WORD),
            entries.max(1),
        )

    scores = model.batch_scores(batch.frames, batch.length, batch.reference_pdfs(model.mixtures.num_pdfs))
    return batch.index, batch.length, *jax.vmap(one)(batch.reference, scores, batch.length)
