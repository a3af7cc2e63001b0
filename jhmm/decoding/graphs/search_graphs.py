"""The graphs that decoders search. Large ones are cached on disk."""

import hashlib
from collections.abc import Callable

import jax
import numpy as np

from jhmm.cache.entries import cached_arrays
from jhmm.decoding.graphs.backoff import ngram_tables
from jhmm.decoding.graphs.beam_graphs import BeamGraph
from jhmm.decoding.graphs.composition import composed
from jhmm.decoding.graphs.shared_states import shared_states
from jhmm.graphs.builders import Loop
from jhmm.graphs.expansion import Expansion
from jhmm.graphs.graph import Graph
from jhmm.graphs.network import Arcs, to_graph
from jhmm.model.acoustic import AcousticModel
from jhmm.reporting import log

WORTH_CACHING = 20_000  # in the units of `Loop.cost`
VERSION = 6  # of how graphs are built


def exact_graph(model: AcousticModel, loop: Loop) -> Graph:
    def build() -> tuple[np.ndarray, ...]:
        [part] = Expansion.of([loop.whole()], loop.vocabulary, model).parts()
        return part.pdfs, *part.arcs

    pdfs, *arcs = _cached("exact", model, loop, build)
    return to_graph(pdfs, Arcs(*arcs), model)


def beam_graph(model: AcousticModel, loop: Loop) -> BeamGraph:
    def build() -> BeamGraph:
        return BeamGraph.of(shared_states(composed(loop, model), model.transitions))

    return BeamGraph(*_cached("beam", model, loop, build))


def _cached(
    kind: str, model: AcousticModel, loop: Loop, build: Callable[[], tuple[np.ndarray, ...]]
) -> tuple[np.ndarray, ...]:
    if loop.cost(model) < WORTH_CACHING:
        return build()
    digest, transitions, lexicon = hashlib.sha256(), model.transitions, loop.vocabulary
    words, tables = ngram_tables(loop.language_model)
    arrays = model.tying, transitions.unit, transitions.source, transitions.target, tables
    for array in jax.tree.leaves(arrays):
        digest.update(repr(array.shape).encode() + np.asarray(array).tobytes())
    for part in (model.units, model.tying.width, lexicon.entries, lexicon.weights, words):
        digest.update(ascii(part).encode())

    def announced() -> tuple[np.ndarray, ...]:
        log.info("Building the graph for %s search.", kind)
        return build()

    return cached_arrays((VERSION, kind, type(loop).__name__, lexicon.silence, digest.hexdigest()), announced)
