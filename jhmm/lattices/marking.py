"""Mark lattices with the units and the times of the model at hand (Woodland and Povey, section 5)."""

import dataclasses
import functools
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jhmm.alignment.forced import Alignment
from jhmm.backends.backend import Backend
from jhmm.backends.cpu import timed
from jhmm.backends.cpu.layouts import Timed
from jhmm.criteria.batch import Batch
from jhmm.decoding.scorer import Scorer
from jhmm.features.batches import narrowed_columns, pad_features, used_pdfs
from jhmm.features.utterances import Utterance
from jhmm.graphs.builders import Loop, UnitLoop
from jhmm.graphs.graph import Graph, Shape, stack_graphs
from jhmm.graphs.lattice import Lattice
from jhmm.graphs.lattice_graphs import MARGIN, TimedGraph
from jhmm.graphs.schedule import PIECE, Spans
from jhmm.inference.lattice_beam import within_beam
from jhmm.model.acoustic import AcousticModel
from jhmm.parallel.workers import map_batches, map_forked

SCALE = 0.1  # of the acoustic scores, in marking
BEAM = 11.0  # A unit is marked on the frames where a path through it is within this of the best.
FEWEST_COLUMNS = 1200
ANY_WIDTH = 2**30  # of a schedule. The kernels for a CPU do not depend on it.


class Marked(NamedTuple):
    reference: Graph
    competitors: Graph


class _Job(NamedTuple):
    words: Spans
    reference: tuple[list[int], list[bool]]  # as `TimedGraph.saying` takes it
    frames: int


class _Draft(NamedTuple):
    """Each word's states may be occupied for as long as the word lasts."""

    sides: tuple[TimedGraph, TimedGraph]
    graphs: list[Graph]


def mark(
    model: AcousticModel,
    loop: Loop,
    utterances: Sequence[Utterance],
    sources: Iterable[tuple[Lattice, Alignment]],
    backend: Backend,
    beam: float = BEAM,
) -> Iterator[Marked | None]:
    """Each utterance's graphs, or None if the language model rules its transcript out.

    The alignment's words join the lattice's, and the reference is the part of the result that says them.
    """
    host, weights = jax.device_get(model), (np.asarray(model.log_transitions), model.mixtures.num_pdfs)
    scorer = Scorer.of(model, backend)
    jobs = (_job(loop, lattice, alignment) for lattice, alignment in sources)
    drafts = map_forked(functools.partial(_draft, host, loop, weights), jobs, len(utterances))

    longest = -(-max((len(utterance.features) for utterance in utterances), default=1) // 256) * 256

    def padded() -> Iterator[tuple[_Draft, Batch] | None]:
        classes = defaultdict[tuple[int, int], list[Shape]](lambda: [Shape(), Shape()])
        used = FEWEST_COLUMNS
        for utterance, draft in zip(utterances, drafts, strict=True):
            if draft is None:
                yield None
                continue
            # Each new shape is compiled. So sizes fall in a few classes, whose shapes grow seldom.
            needed, frames = [Shape.of(graph) for graph in draft.graphs], longest
            while frames % (4 * PIECE) == 0 and frames >= 4 * max(len(utterance.features), 200):
                frames //= 4
            width = _class_of(needed[1].schedule[-1], 512) if backend.large_batches else ANY_WIDTH
            shapes = classes[width, frames]
            if shapes != list(map(Shape.including, shapes, needed)):
                roomy = (
                    _roomy(needed[0], frames, 256 if backend.large_batches else width),
                    _roomy(needed[1], frames, width),
                )
                shapes[:] = map(Shape.including, shapes, roomy)
            features, length = pad_features([utterance.features], np.zeros(1, int), frames)
            graphs: Any = (
                backend.lay_out(stack_graphs([graph], shape))
                for graph, shape in zip(draft.graphs, shapes, strict=True)
            )
            while used < len(used_pdfs(draft.graphs)):
                used = used * 3 // 2
            columns = narrowed_columns([draft.graphs], used, model.mixtures.num_pdfs)
            yield (
                draft,
                dataclasses.replace(Batch(features, length, length, length, *graphs), columns=columns),
            )

    def finish(item: tuple[_Draft, Batch] | None) -> Marked | None:
        if item is None:
            return None
        draft, results = item[0], jax.device_get(_within_beam(scorer, item[1], np.asarray(beam)))
        if results[0][0] == -np.inf:
            return None
        found = (
            side.units_of(graph.schedule.spans(bits))  # type: ignore[union-attr]
            for side, graph, (_, bits) in zip(draft.sides, draft.graphs, results, strict=True)
        )
        units = Spans._make(map(np.concatenate, zip(*found, strict=True))).widened(MARGIN)
        return Marked._make(side.within(units).graph(*weights) for side in draft.sides)

    return map_batches(finish, padded(), "Marking", len(utterances))


def _job(loop: Loop, lattice: Lattice, alignment: Alignment) -> _Job:
    numbers, times, frames = loop.vocabulary.numbers, lattice.times, lattice.frames
    tokens = alignment.units if isinstance(loop, UnitLoop) else alignment.words
    spoken = [(numbers[str(label)], start, end) for label, start, end in tokens if label in numbers]
    gaps = np.reshape([0, *(time for token in spoken for time in token[1:]), frames], (-1, 2)).tolist()
    links = [(numbers.get(link.word, -1), times[link.source], times[link.target]) for link in lattice.links]
    rows = [span for span in (*spoken, *links, *((-1, *gap) for gap in gaps)) if span[1] < span[2]]
    starts = {word.start for word in alignment.words}
    reference = [token[0] for token in spoken], [*(token[1] in starts for token in spoken), True]
    return _Job(Spans(*np.array(rows).T), reference, frames)


def _draft(model: AcousticModel, loop: Loop, weights: tuple[np.ndarray, int], job: _Job) -> _Draft | None:
    whole = TimedGraph.of(job.words, job.frames, loop, model)
    reference = whole.saying(*job.reference)
    if not len(reference.pdfs):
        return None
    return _Draft((reference, whole), [timed.graph(*weights) for timed in (reference, whole)])


def _class_of(size: int, least: int) -> int:
    while least < size:
        least *= 4
    return least


def _roomy(shape: Shape, frames: int, width: int) -> Shape:
    entries, ways, _, needed = shape.schedule
    pieces, width = frames // PIECE + 1, max(width, needed)
    entries, ways = max(2 * entries, pieces * 256), max(2 * ways, pieces * 768)
    return Shape(
        max(2 * shape.states, entries // 2),
        max(2 * shape.arcs, ways // 2),
        schedule=(entries, ways, pieces, width),
    )


@eqx.filter_jit
def _within_beam(scorer: Scorer, batch: Batch, beam: Any) -> list[tuple[Array, Array]]:
    batch = batch.narrowed()
    wanted = batch.active_pdfs(batch.reference.num_pdfs)
    scores = SCALE * scorer.scores(batch.frames, batch.length, wanted, batch.columns)[0]
    beam = jnp.asarray(beam, scores.dtype)

    def search(graph: Graph) -> tuple[Array, Array]:
        graph = graph.scaled(transitions=SCALE)
        if isinstance(graph.layout, Timed):
            return timed.within_beam(scores, graph, batch.length[0], beam)
        return within_beam(graph, scores, batch.length[0], beam)

    return list(map(search, jax.tree.map(lambda leaf: leaf[0], [batch.reference, batch.competitors])))
