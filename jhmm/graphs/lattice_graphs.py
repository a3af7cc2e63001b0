"""A word lattice as a `Graph`, for any model.

The lattice gives words and times, and no more. Links that say one word at about one time are merged, and
any word may follow any other that ends where it starts. So no path is counted twice, and the lattice's own
language model leaves no trace.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order

from jhmm.graphs.arc_tables import integers
from jhmm.graphs.builders import UNIT_PAUSE, WORD_PAUSE, Loop, UnitLoop
from jhmm.graphs.expansion import Expansion
from jhmm.graphs.grammar import EDGE_PAUSE, Grammar
from jhmm.graphs.graph import NO_WORD, Graph
from jhmm.graphs.joins import matches
from jhmm.graphs.network import Arcs, labelled
from jhmm.graphs.schedule import Schedule, Spans
from jhmm.graphs.unit_grammars import of_units, unit_weight
from jhmm.language.ngram import END, START
from jhmm.model.acoustic import AcousticModel

MARGIN = 5  # frames by which all times are widened: the paper's 50 ms


class TimedGraph(NamedTuple):
    """States 1, 2, ... with no hubs among them. A state has the spans of the unit that owns it."""

    pdfs: np.ndarray
    owner: np.ndarray
    arcs: Arcs
    spans: Spans
    frames: int

    @classmethod
    def of(cls, words: Spans, frames: int, loop: Loop, model: AcousticModel) -> "TimedGraph":
        """`words` has the numbers of the loop's tokens, or -1 for a pause. Units get their word's time."""
        grammar, spans = _grammar(words, frames, loop)
        expansion = Expansion.of([grammar], loop.vocabulary, model)
        units = spans.shared(expansion.spelled.origin[expansion.copies.arc])
        units = units._replace(item=units.item - 1)
        [part] = expansion.parts(math.inf)
        return cls(part.pdfs, expansion.network.owner, part.arcs, units, frames)

    def graph(self, log_transitions: np.ndarray, num_pdfs: int) -> Graph:
        arcs = self.arcs
        graph = Graph.without_tables(self.pdfs, arcs.source, arcs.target, arcs.weight, arcs.word)
        schedule = Schedule.of(self.spans.shared(self.owner), arcs.source, arcs.target, self.frames)
        return dataclasses.replace(labelled(graph, arcs, log_transitions, num_pdfs), schedule=schedule)

    def units_of(self, states: Spans) -> Spans:
        return states._replace(item=self.owner[states.item - 1])

    def within(self, units: Spans) -> "TimedGraph":
        """With these times for its units, and without the units and the arcs that they leave no use for."""
        units = units.merged()[0]
        count = max(self.owner.max(), units.item.max()) + 1
        start, end = np.full(count, 2 * self.frames), np.full(count, -self.frames)
        np.minimum.at(start, units.item, units.start)
        np.maximum.at(end, units.item, units.end)
        kept, (source, target) = np.isin(self.owner, units.item), self.arcs[:2]
        start, end, alive = start[self.owner], end[self.owner], np.append(True, kept)
        meet = np.append(-1, start)[source] < np.append(self.frames + 1, end)[target]
        meet &= np.append(0, end)[source] >= np.append(self.frames, start)[target]
        arcs, number = self.arcs.only(alive[source] & alive[target] & meet), integers(np.cumsum(alive) - 1)
        arcs = arcs._replace(source=number[arcs.source], target=number[arcs.target])
        return TimedGraph(self.pdfs[kept], self.owner[kept], arcs, units, self.frames)

    def saying(self, words: Sequence[int], pauses: Sequence[bool]) -> "TimedGraph":
        """The paths that say these words, with their weights and times. It has a state for each place.

        `pauses` says whether there may be one before each word, and after the last.
        """
        arcs, end, places = self.arcs, len(self.pdfs) + 1, len(words) + 1
        source, target, nodes = arcs.source, np.where(arcs.target, arcs.target, end), len(self.pdfs) + 2
        wanted = np.flatnonzero((arcs.word < 0) | np.isin(arcs.word, words))
        wanted = wanted[_on_paths(source[wanted], target[wanted], end, nodes)]
        said, plain = wanted[arcs.word[wanted] >= 0], wanted[arcs.word[wanted] < 0]
        place, arc = np.nonzero(np.array(pauses)[:, None] | (arcs.word[plain] == NO_WORD)[None])
        before, word = matches(np.array(words, int), arcs.word[said])
        arc = np.append(plain[arc], said[word])
        tail, head = (
            np.append(place, before) * nodes + source[arc],
            np.append(place, before + 1) * nodes + target[arc],
        )
        kept = _on_paths(tail, head, places * nodes - 1, places * nodes)
        live = np.zeros((places, nodes), bool)
        live.ravel()[tail[kept]] = True
        number = np.cumsum(live, dtype=np.int32) - 1
        number[-1] = 0
        joined = arcs.only(arc[kept])._replace(source=number[tail[kept]], target=number[head[kept]])
        states = np.nonzero(live[:, 1:end])[1]
        return TimedGraph(self.pdfs[states], self.owner[states], joined, self.spans, self.frames)


def _on_paths(source: np.ndarray, target: np.ndarray, end: int, nodes: int) -> np.ndarray:
    """Which arcs lie on a path from node 0 to the end."""

    def reached(tail: np.ndarray, head: np.ndarray, root: int) -> np.ndarray:
        links, found = csr_array((np.ones(len(tail)), (tail, head)), (nodes, nodes)), np.zeros(nodes, bool)
        found[breadth_first_order(links, root, return_predecessors=False)] = True
        return found

    kept = reached(source, target, 0)[source]
    return kept & reached(target[kept], source[kept], end)[target]


def _grammar(words: Spans, frames: int, loop: Loop) -> tuple[Grammar, Spans]:
    """With the time in which each node's word, or its pause, may be said."""
    merged, group = words.widened(MARGIN).merged()
    latest_start, earliest_end = np.full(len(merged.item), -1), np.full(len(merged.item), frames)
    np.maximum.at(latest_start, group, words.start)
    np.minimum.at(earliest_end, group, words.end)
    # Row 0 is the start of the utterance, as a word that ends there.
    item, start, end = (
        np.append(first, column) for first, column in zip((-2, 0, MARGIN), merged, strict=True)
    )
    latest_start, earliest_end = np.append(-frames, latest_start), np.append(0, earliest_end)
    model, silence, units = loop.language_model, loop.lexicon.silence, isinstance(loop, UnitLoop)
    names = [START, *(loop.vocabulary.words[word] if word >= 0 else silence or "" for word in merged.item)]
    said = (item >= 0) | ((item == -1) & (units and silence is not None))

    def follow(row: int, until: int) -> np.ndarray:
        return (latest_start >= earliest_end[row] - MARGIN) & (start + MARGIN <= until)

    def weight(history: str, word: str) -> float:
        if units:
            return unit_weight(model, silence, UNIT_PAUSE, history, word)
        return model.log_probability(word, [history])

    grammar, spans = of_units() if units else Grammar(), []
    rows = [0, *np.flatnonzero(said).tolist()]
    after = {row: grammar.add_node() for row in rows}
    entry = {row: grammar.add_node() for row in rows[1:]}
    for row in rows:
        until = end[row]
        if silence is not None and not units:
            share, pauses = WORD_PAUSE if row else EDGE_PAUSE, follow(row, until) & (item == -1)
            grammar.pauses[after[row]] = math.log1p(-share), math.log(share) if pauses.any() else -math.inf
            until = end[pauses].max(initial=until)
            spans.append((after[row], earliest_end[row] - MARGIN, until))
        if row:
            grammar.add_arc(entry[row], after[row], names[row], 0.0)
            spans.append((entry[row], start[row], end[row]))
        if until >= frames:
            grammar.finals[after[row]] = weight(names[row], END)
        for other in np.flatnonzero(follow(row, until) & said).tolist():
            grammar.add_arc(after[row], entry[other], None, weight(names[row], names[other]))
    return grammar, Spans(*np.array(spans).T)
