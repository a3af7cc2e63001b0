"""Align one corpus again and again, with models whose trees and features differ.

Each transcript's graph is built once, and tells every context apart. A path therefore names states in their
contexts, and not pdfs. So one system's alignment can train the next system's trees, and then its mixtures.
"""

import dataclasses
import functools
import itertools
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jhmm.alignment.forced import align_utterances
from jhmm.alignment.references import reference_graphs
from jhmm.alignment.segments import sentences
from jhmm.alignment.sentences import force
from jhmm.alignment.supervision import NOTHING_ALIGNED, Supervision
from jhmm.backends.backend import Backend
from jhmm.criteria.batch import Batch
from jhmm.decoding.scorer import Scorer, require_scores
from jhmm.errors import require
from jhmm.features.batches import BEAM_COMPILE_CELLS, pack_batches, pad_features
from jhmm.features.stored import excerpt
from jhmm.features.utterances import Utterance
from jhmm.graphs.arc_tables import integers
from jhmm.graphs.bands import forced_grammar
from jhmm.graphs.contexts import in_every_context
from jhmm.graphs.expansion import Expansion, Part
from jhmm.graphs.graph import Graph
from jhmm.graphs.network import with_states
from jhmm.graphs.spelling import spell_all
from jhmm.language.lexicon import Lexicon
from jhmm.model.acoustic import AcousticModel
from jhmm.model.garbage import with_garbage
from jhmm.model.tying import OFFSETS, UNKNOWN, Tying
from jhmm.parallel.spool import Spool
from jhmm.parallel.workers import map_batches
from jhmm.updates.trees import ContextSums

GARBAGE, PAUSE = -1, -2  # in place of a word's position. The first also stands in place of a state.
TREE_FRAMES = 10_000_000  # A larger corpus is sampled, as the sums of each distinct context take memory.
JOINED = 256  # utterances whose sums wait to be added up


class StatePath(NamedTuple):
    """An utterance's best path. Each array has an entry for each frame. Without a path, all is garbage."""

    states: np.ndarray  # a row of `Aligner.contexts` times `Aligner.most_states`, plus the unit's state
    begins: np.ndarray  # whether a unit begins
    words: np.ndarray  # the position in the transcript, GARBAGE or PAUSE


class _Transcript(NamedTuple):
    """The graph's pdfs are meaningless. The last three arrays have an entry for each state, and node 0."""

    graph: Graph
    contexts: np.ndarray  # of each copy of a unit: the unit, and its context
    owner: np.ndarray  # the copy
    states: np.ndarray  # within the unit
    words: np.ndarray


class _Piece(NamedTuple):
    """A short utterance, or a sentence of a long one."""

    row: int
    start: int
    end: int
    words: tuple[str, ...]
    position: int  # of its first word


class Aligner:
    """For any model with these units and topologies, and with contexts of at most `width`.

    The first model cuts long recordings into sentences. What does not match them counts as garbage.

    Attributes:
        contexts: a row for each unit in each context that the transcripts allow: the unit, and its context.
    """

    def __init__(
        self, model: AcousticModel, lexicon: Lexicon, heard: Sequence[Utterance], width: int, backend: Backend
    ) -> None:
        self._backend = backend
        self.units, self.width = model.units, max(width, model.tying.width)
        self.edge = model.units.index(lexicon.silence) if lexicon.silence else len(model.units)
        self.most_states, self._weights = max(model.transitions.num_states), [u.weight for u in heard]
        self._pieces, self._texts = _in_pieces(model, lexicon, heard, backend)
        untied = jax.device_get(Tying.untied(model.transitions.num_states))
        build = functools.partial(_transcripts, lexicon, untied, self.width, self.edge)
        outlines = [Utterance("", np.empty((p.end - p.start, 0)), p.words) for p in self._pieces]
        rows, graphs, self._words = dict[bytes, int](), Spool[Graph](), Spool[np.ndarray]()
        for graph, contexts, owner, states, words in reference_graphs(outlines, model, build):
            numbers = np.array([rows.setdefault(row.tobytes(), len(rows)) for row in contexts], np.int32)
            states = np.where(words == GARBAGE, GARBAGE, numbers[owner] * self.most_states + states)
            graphs.append(dataclasses.replace(graph, pdf=integers(states), num_pdfs=1))
            self._words.append(words)
        self.contexts = np.frombuffer(b"".join(rows), np.int32).reshape(-1, 3 + len(OFFSETS))
        batches = pack_batches(
            [outline.features for outline in outlines], graphs, worth=BEAM_COMPILE_CELLS, backend=backend
        )
        self._batches = Spool(map(jax.device_get, batches))

    def pdfs(self, tying: Tying) -> np.ndarray:
        """What a path's states index, to give their pdfs. Garbage gets -1."""
        return np.append(tying.lookup(self.contexts[:, 0], self.contexts[:, 1:]), -1).astype(np.int32)

    def align(self, model: AcousticModel, heard: Sequence[Utterance], step: int = 1) -> Sequence[StatePath]:
        """`heard` has the utterances in the same order, with the features that the model takes.

        About one in each `step` is aligned, and the others are all garbage.
        """
        pdfs, garbage = self.pdfs(model.tying), model.mixtures.num_pdfs
        pdfs[-1], features = garbage, [excerpt(heard[p.row].features, p.start, p.end) for p in self._pieces]
        table = np.append(np.asarray(model.log_transitions), np.float32(0))
        if model.is_gaussian:
            slots = 1 << (len(model.mixtures.pdf) - 1).bit_length()  # so that a growing model seldom compiles
            model = model.with_mixtures(model.mixtures.with_slots(slots))
        scorer = Scorer.of(with_garbage(model), self._backend)

        def search(batch: Batch) -> list[tuple[int, StatePath]]:
            graph, index = batch.reference, np.asarray(batch.index)
            used, width = pdfs[graph.pdf], min(graph.pdf.shape[1], garbage + 1)
            columns = [
                np.pad(u, (0, width - len(u)), constant_values=garbage + 1) for u in map(np.unique, used)
            ]
            parts: Any = {
                "features": pad_features(features, index, batch.features.shape[1])[0],
                "columns": np.array(columns, np.int32),
                "reference": dataclasses.replace(
                    graph, pdf=used, transition=table[graph.leaves] + table[graph.enters]
                ),
            }
            found = jax.device_get(force(*scorer, dataclasses.replace(batch, **parts)))
            if not model.is_gaussian:
                require_scores(found.score[index >= 0])
            paths = []
            for lane in np.flatnonzero((index >= 0) & (found.score > -np.inf)):
                nodes = found.states[lane, : batch.length[lane]]
                begins, words = found.units[lane, : len(nodes)] >= 0, self._words[index[lane]][nodes]
                paths.append((index[lane], StatePath(np.asarray(graph.pdf)[lane, nodes], begins, words)))
            return paths

        chosen = range(0, len(self._batches), step)
        batches = map(self._batches.__getitem__, chosen)
        places, spool = [list[tuple[_Piece, int]]() for _ in heard], Spool[StatePath]()
        for paths in map_batches(search, batches, "Aligning", len(chosen), finish=list):
            for number, path in paths:
                places[self._pieces[number].row].append((self._pieces[number], len(spool)))
                spool.append(path)
        return Spool(
            _joined(len(utterance.features), [(piece, spool[place]) for piece, place in parts])
            for utterance, parts in zip(heard, places, strict=True)
        )

    def supervision(self, tying: Tying, paths: Sequence[StatePath]) -> Sequence[Supervision]:
        pdfs, pairs = self.pdfs(tying), zip(paths, self._weights, strict=True)
        return Spool(Supervision.of_path(pdfs[path.states], weight) for path, weight in pairs)

    def context_sums(self, paths: Sequence[StatePath], heard: Sequence[Utterance], width: int) -> ContextSums:
        """Each state's count, sums and sums of squares in each context that was heard."""

        def of_utterance(item: tuple[StatePath, Utterance]) -> ContextSums:
            path, utterance = item
            known = path.states != GARBAGE
            frames = utterance.features[:][known].astype(float)
            terms = utterance.weight * np.hstack([np.ones((len(frames), 1)), frames, frames**2])
            return ContextSums.joined([ContextSums(path.states[known, None], terms)])

        parts = list[ContextSums]()
        aligned = (pair for pair in zip(paths, heard, strict=True) if (pair[0].states != GARBAGE).any())
        step = -(-sum(len(utterance.features) for utterance in heard) // TREE_FRAMES)
        for part in map_batches(of_utterance, itertools.islice(aligned, 0, None, step), None):
            parts = [ContextSums.joined(parts), part] if len(parts) >= JOINED else [*parts, part]
        require(parts, NOTHING_ALIGNED)
        found = ContextSums.joined(parts)
        row, state = np.divmod(found.keys[:, 0], self.most_states)
        keys = np.column_stack([self.contexts[row, 0], state, self.contexts[row, 1 : 3 + 2 * width]])
        return ContextSums(keys, found.sums)

    def transition_counts(self, model: AcousticModel, paths: Sequence[StatePath]) -> np.ndarray:
        """How often the paths take each of the model's transitions."""
        counts = np.zeros((len(self.units), self.most_states + 1, self.most_states + 1))
        for path, weight in zip(paths, self._weights, strict=True):
            known = path.states != GARBAGE
            row, state = np.divmod(path.states[known], self.most_states)
            unit, begins = self.contexts[row, 0], path.begins[known]
            ends = np.roll(begins, -1)
            np.add.at(counts, (unit, np.where(begins, 0, np.roll(state, 1) + 1), state + 1), weight)
            np.add.at(counts, (unit[ends], state[ends] + 1, 0), weight)
        arcs = model.transitions
        return counts[tuple(np.asarray(part) for part in (arcs.unit, arcs.source, arcs.target))]

    def pronunciations(self, paths: Sequence[StatePath]) -> Counter[tuple[str, tuple[str, ...]]]:
        """How often each word was said in each way."""
        pairs = zip(paths, self._texts, strict=True)
        return Counter(entry for path, words in pairs for entry in self._said(path, words))

    def _said(self, path: StatePath, words: Sequence[str]) -> Iterator[tuple[str, tuple[str, ...]]]:
        first = path.begins & (path.words >= 0)
        units, said = self.contexts[path.states[first] // self.most_states, 0], dict[int, list[str]]()
        for position, unit in zip(path.words[first].tolist(), units.tolist(), strict=True):
            said.setdefault(position, []).append(self.units[unit])
        return ((words[position], tuple(spelling)) for position, spelling in said.items())


def _in_pieces(
    model: AcousticModel, lexicon: Lexicon, heard: Sequence[Utterance], backend: Backend
) -> tuple[list[_Piece], list[list[str]]]:
    """Also the words that each utterance's pieces have."""
    long = [utterance for utterance in heard if utterance.long]
    found = align_utterances(model, lexicon, long, backend)[0] if long else {}
    pieces, texts = [], [list[str]() for _ in heard]
    for row, utterance in enumerate(heard):
        parts: Any = [] if utterance.long else [(0, len(utterance.features), utterance.words)]
        for start, end, words, *_ in (
            sentences(utterance, found[utterance.id]) if utterance.id in found else parts
        ):
            pieces.append(_Piece(row, start, end, tuple(words), len(texts[row])))
            texts[row] += words
    return pieces, texts


def _joined(frames: int, parts: Sequence[tuple[_Piece, StatePath]]) -> StatePath:
    states, words = np.full((2, frames), GARBAGE, np.int32)
    begins = np.zeros(frames, bool)
    for piece, path in parts:
        span = slice(piece.start, piece.end)
        states[span], begins[span] = path.states, path.begins
        words[span] = path.words + piece.position * (path.words >= 0)
    return StatePath(states, begins, words)


def _transcripts(
    lexicon: Lexicon,
    untied: Tying,
    width: int,
    edge: int,
    texts: Sequence[Sequence[str]],
    model: AcousticModel,
) -> list[_Transcript]:
    spelled = spell_all([forced_grammar(words, lexicon) for words in texts], lexicon, model.units)
    wiring, copies = in_every_context(spelled, untied, width, edge)
    network = with_states(wiring, model)
    unknown = wiring.unit == len(model.units)
    contexts = np.column_stack([np.where(unknown, 0, wiring.unit), copies.contexts]).astype(np.int32)
    contexts[unknown | (wiring.unit == edge), 1:] = UNKNOWN
    contexts[:, 3 + 2 * width :] = UNKNOWN
    positions = np.select(
        [unknown, spelled.pause[copies.arc] > 0], [GARBAGE, PAUSE], spelled.origin[copies.arc]
    ).astype(np.int32)

    def of_part(part: Part) -> _Transcript:
        owner = network.owner[part.states]
        states = np.append(0, np.arange(len(owner)) - np.searchsorted(owner, owner))
        first, last, owner = owner[0], owner[-1], np.append(owner[0], owner)
        return _Transcript(
            part.graph(model), contexts[first : last + 1], owner - first, states, positions[owner]
        )

    return list(map(of_part, Expansion(spelled, copies, wiring, network).parts()))
