"""The graphs that decoders search. Large ones are cached on disk."""

import hashlib
from collections.abc import Callable

import jax
import numpy as np

from jhmm.data.cache import cached_arrays
from jhmm.graphs.builders import Loop, WordLoop
from jhmm.graphs.expansion import Expansion
from jhmm.graphs.graph import NO_WORD, SILENCE, Graph
from jhmm.graphs.layout import integers
from jhmm.graphs.network import Arcs, Wiring, bypass, to_graph
from jhmm.model.acoustic import AcousticModel
from jhmm.reporting import log
from jhmm.search.beam_graphs import BeamGraph

WORTH_CACHING = 20_000  # in the units of `Loop.cost`
VERSION = 3  # of how graphs are built


def exact_graph(model: AcousticModel, loop: Loop) -> Graph:
    def build() -> tuple[np.ndarray, ...]:
        expansion = Expansion.of(loop.whole(), loop.vocabulary, model)
        return expansion.network.pdfs, *expansion.arcs()

    pdfs, *arcs = _cached("exact", model, loop, build)
    return to_graph(pdfs, Arcs(*arcs), model)


def beam_graph(model: AcousticModel, loop: Loop) -> BeamGraph:
    def build() -> BeamGraph:
        from jhmm.search.composition import composed  # Exact search needs no C++ library.

        wiring = composed(loop, model) if isinstance(loop, WordLoop) else _unit_wiring(model, loop)
        return BeamGraph.of(_with_fewer_hubs(wiring), model)

    return BeamGraph(*_cached("beam", model, loop, build))


def _unit_wiring(model: AcousticModel, loop: Loop) -> Wiring:
    wiring = Expansion.of(loop.whole(), loop.vocabulary, model).wiring
    entries = np.array([loop.vocabulary.numbers.get(unit, SILENCE) for unit in model.units])
    leaving = wiring.source < 0
    return wiring._replace(word=np.where(leaving, entries[wiring.unit[~wiring.source * leaving]], NO_WORD))


def _with_fewer_hubs(wiring: Wiring) -> Wiring:
    """Each costs the search a token. Those beside a word's mark stay, so that marks take no frame."""
    units, marked = len(wiring.unit), wiring.word != NO_WORD
    source, target = (np.where(own < 0, -own, own + units * (own > 0)) for own in wiring[2:4])
    none = np.zeros(len(source), np.int8)
    arcs = Arcs(integers(source), integers(target), wiring.weight, wiring.word, none, none)
    arcs = bypass(arcs, units, 0, np.append(source[marked], target[marked]))
    source, target = (np.where(own <= units, -own, own - units) for own in arcs[:2])
    return wiring._replace(source=source, target=target, weight=arcs.weight, word=arcs.word)


def _cached(
    kind: str, model: AcousticModel, loop: Loop, build: Callable[[], tuple[np.ndarray, ...]]
) -> tuple[np.ndarray, ...]:
    if loop.cost(model) < WORTH_CACHING:
        return build()
    digest, transitions, lexicon = hashlib.sha256(), model.transitions, loop.vocabulary
    for array in jax.tree.leaves((model.tying, transitions.unit, transitions.source, transitions.target)):
        digest.update(repr(array.shape).encode() + np.asarray(array).tobytes())
    for part in (
        model.units,
        model.tying.width,
        lexicon.entries,
        lexicon.weights,
        *loop.language_model.entries,
    ):
        digest.update(ascii(part).encode())

    def announced() -> tuple[np.ndarray, ...]:
        log.info("Building the graph for %s search.", kind)
        return build()

    return cached_arrays((VERSION, kind, type(loop).__name__, lexicon.silence, digest.hexdigest()), announced)
