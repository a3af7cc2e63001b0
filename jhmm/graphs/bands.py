"""The graph of a stretch of a transcript, with each state's place in the whole."""

import enum
import math
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jhmm.graphs.builders import WORD_PAUSE
from jhmm.graphs.expansion import Expansion
from jhmm.graphs.grammar import Grammar, sentence_grammar
from jhmm.graphs.graph import Graph
from jhmm.graphs.network import SMALL_HUB
from jhmm.language.lexicon import Lexicon
from jhmm.model.acoustic import AcousticModel


class Costs(NamedTuple):
    """In nats, as are the other costs here."""

    leave: float  # of leaving the transcript, so that one odd word is aligned badly, not skipped
    skip: float  # of each word that is passed over


TRAINED = Costs(160.0, 1.0)  # chosen on speechocean's development set, joined into one recording
ROUGH = Costs(400.0, 15.0)  # A model that is still learning would skip ahead to any phrase that fits better.
INSISTENT = Costs(80.0, 40.0)  # for a voice that fits so poorly that passing over words would often pay
STRIDE = 20.0  # of passing over any on a frame, so that noise does not take its neighbours with it
GARBAGE_FRAME = 1.0  # of each frame of garbage: a little more than a model's transitions cost
UNKNOWN_FRAME = 0.25  # more in an unknown word, which would otherwise take the place of a long filler
STRIDES = (1, 4, 16)  # words that one frame of garbage may pass over
UNKNOWN_FRAMES = 3, 24  # An unknown word takes the first for each letter, but need not exceed the second.


class Kind(enum.IntEnum):
    WORD = 0
    UNKNOWN = 1  # a word that the lexicon lacks
    PAUSE = 2
    FILLER = 3  # sound that the transcript lacks


class Band(NamedTuple):
    """The arrays have an entry for each of the graph's states, and one for node 0."""

    graph: Graph
    position: np.ndarray  # how many of the transcript's words come before it
    kind: np.ndarray
    key: np.ndarray  # the same for the same state in any band of one transcript, within one process


def make_band(grammar: Grammar, lexicon: Lexicon, model: AcousticModel, first: int = 0) -> Band:
    """Expand the grammar of a transcript's words from number `first` on."""
    expansion = Expansion.of([grammar], lexicon, model)
    (spelled, copies, wiring, network), seen, names = expansion, Counter[tuple[int, int]](), {}
    for arc in np.unique(copies.arc).tolist():
        source = node, pause = int(spelled.origin[arc]), int(spelled.pause[arc])
        seen[source] += 1
        names[arc] = grammar.places[node][1], pause, seen[source]
    rows = zip(*(array.tolist() for array in (copies.arc, copies.neighbours, wiring.pdfs)), strict=True)
    keys = np.array([hash((names[arc], bound, *pdfs)) % 2**37 for arc, bound, pdfs in rows])[network.owner]
    (positions, kinds), [part] = _places(expansion, [grammar]), expansion.parts()
    positions += first
    keys = positions << 38 | keys + np.arange(len(keys)) - np.searchsorted(network.owner, network.owner)
    return Band(part.graph(model), np.r_[first, positions], np.r_[Kind.PAUSE, kinds], np.r_[-1, keys])


def sentence_bands(
    texts: Sequence[Sequence[str]], model: AcousticModel, *, lexicon: Lexicon, direct: bool
) -> list[Band]:
    """Of whole transcripts, which need no keys. `direct` graphs have neither hubs nor arc tables."""
    grammars = [forced_grammar(words, lexicon) for words in texts]
    expansion = Expansion.of(grammars, lexicon, model)
    positions, kinds = _places(expansion, grammars)
    return [
        Band(
            part.direct_graph(model) if direct else part.graph(model),
            np.append(0, positions[part.states]),
            np.append(Kind.PAUSE, kinds[part.states]),
            np.zeros(0, int),
        )
        for part in expansion.parts(math.inf if direct else SMALL_HUB)
    ]


def _places(expansion: Expansion, grammars: Sequence[Grammar]) -> tuple[np.ndarray, np.ndarray]:
    """Each state's position and kind."""
    kinds = {None: Kind.WORD, True: Kind.UNKNOWN, False: Kind.FILLER}
    nodes = [
        (grammar.places.get(node, (0,))[0], kinds[grammar.garbage.get(node)])
        for grammar in grammars
        for node in range(len(grammar.pauses))
    ]
    firsts, arcs = np.cumsum([0, *(len(grammar.pauses) for grammar in grammars)]), expansion.spelled_arcs
    spelled = expansion.spelled
    position, kind = np.array(nodes, np.int64)[firsts[spelled.grammar[arcs]] + spelled.origin[arcs]].T
    return position, np.where(spelled.pause[arcs], Kind.PAUSE, kind)


def links(earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
    """From two bands' keys: each state's number in the earlier band or -1."""
    _, old, new = np.intersect1d(earlier[1:], later[1:], return_indices=True)
    found = np.full(len(later), -1, np.int32)
    found[new + 1] = old + 1
    return found


def forced_grammar(words: Sequence[str], lexicon: Lexicon, pause: float = WORD_PAUSE) -> Grammar:
    """The words in order. Those that the lexicon lacks are garbage."""
    grammar = sentence_grammar(words, None, pause)
    grammar.arcs = [arc for arc in grammar.arcs if arc[2] in lexicon.pronunciations]
    for position, word in enumerate(words):
        if word not in lexicon.pronunciations:
            node = position
            for number in range(min(UNKNOWN_FRAMES[0] * len(word), UNKNOWN_FRAMES[1])):
                before, node = node, _add_garbage(grammar, position, number)
                grammar.add_arc(before, node, None, -GARBAGE_FRAME)
            grammar.add_arc(node, node, None, -GARBAGE_FRAME - UNKNOWN_FRAME)
            grammar.add_arc(node, position + 1, None, 0.0)
    return grammar


def tolerant_grammar(words: Sequence[str], lexicon: Lexicon, costs: Costs) -> Grammar:
    """`forced_grammar` with a filler between the words, which takes any sound and may pass over words.

    Passing over words takes a frame. Arcs that took none would each add a layer to every step.
    """
    grammar = forced_grammar(words, lexicon)
    fillers = [_add_garbage(grammar, position, None) for position in range(len(words) + 1)]
    for position, filler in enumerate(fillers):
        grammar.add_arc(position, filler, None, -costs.leave)
        grammar.add_arc(filler, position, None, 0.0)
        for stride in (0, *STRIDES):
            if position + stride <= len(words):
                cost = GARBAGE_FRAME + costs.skip * stride + STRIDE * (stride > 0)
                grammar.add_arc(filler, fillers[position + stride], None, -cost)
    return grammar


def _add_garbage(grammar: Grammar, position: int, part_of_word: int | None) -> int:
    node = grammar.add_node()
    grammar.garbage[node], grammar.places[node] = part_of_word is not None, (position, (part_of_word,))
    return node
