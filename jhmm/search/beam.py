"""Beam search by kaldi-decoder, on log-likelihoods from JAX."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import kaldi_decoder
import kaldifst
import numpy as np

from jhmm.data.spool import Spool
from jhmm.data.stored_features import Features
from jhmm.data.utterances import LONG
from jhmm.data.workers import map_forked
from jhmm.errors import require
from jhmm.formats.fst import Fst
from jhmm.graphs.builders import WORD_PAUSE, Loop, WordLoop
from jhmm.graphs.lattice import Lattice, Link
from jhmm.model.acoustic import AcousticModel
from jhmm.model.tiles import Packed, pack
from jhmm.reporting import track
from jhmm.search.decoder import Beams, Hypothesis, LazyScores, OwnModels, Searcher, SearchWeights
from jhmm.search.openfst import from_library, to_library
from jhmm.search.raw_lattices import pdf_posteriors, stretches
from jhmm.search.search_graphs import beam_graph

BEAM, LATTICE_SEARCH_BEAM = 13.0, 9.0
RETRIES = 1.0, 1.5, 2.5  # times the beam
LEAST_WEIGHT = 5.0  # Beams count in LM weights, or in this if the weight is less.
BLOCK = 256  # frames that are scored at once
LONGEST_LATTICE = 30_000  # frames, whose scores must all be in memory
CELLS = 15_000  # the states of an exact search that takes about as long


class BeamDecoder(Searcher):
    """As `Decoder`. After each search, `partial` lists the utterances on which it reached no final state."""

    cells = CELLS

    def __init__(self, model: AcousticModel, loop: Loop, beams: Beams) -> None:
        self.loop, self.beams, self.graph = loop, beams, beam_graph(model, loop)
        self.delay = model.tying.width if isinstance(loop, WordLoop) else 0
        self.sizes = np.array([len(units) for _, units in loop.vocabulary.entries])
        self.partial: list[int] = []
        self._packed: tuple[AcousticModel, Packed] | None = None

    def _blocks(self, model: AcousticModel, features: Features) -> Iterator[np.ndarray]:
        if not self._packed or self._packed[0] is not model:
            self._packed = model, pack(model.mixtures)
        scores = LazyScores(model, features, self._packed[1])
        return (scores[start : start + BLOCK] for start in range(0, len(features), BLOCK))

    def search(
        self,
        model: AcousticModel,
        features: Sequence[Features],
        settings: Sequence[SearchWeights],
        own: OwnModels = None,
    ) -> list[list[Hypothesis]]:
        models = own or (lambda _: model)
        short = [index for index, frames in enumerate(features) if len(frames) <= LONG]
        blocks: Iterable[Any] = (list(self._blocks(models(index), features[index])) for index in short)
        blocks = Spool(blocks) if len(settings) > 1 else blocks
        return [
            self._search(_Search(self, model, one).best, features, models, short, blocks) for one in settings
        ]

    def _search(
        self,
        search: Callable[..., tuple[Hypothesis, bool]],
        features: Sequence[Features],
        own: Callable[[int], AcousticModel],
        short: list[int],
        blocks: Iterable[list[np.ndarray]],
    ) -> list[Hypothesis]:
        """`blocks` has the scores of the short utterances."""
        found = map_forked(lambda scores: search(lambda: scores), blocks, len(short))
        results = dict(zip(short, track(found, "Decoding", len(short)), strict=True))
        for index in range(len(features)):
            if index not in results:
                results[index] = search(functools.partial(self._blocks, own(index), features[index]))
        self.partial = [index for index in range(len(features)) if not results[index][1]]
        return [results[index][0] for index in range(len(features))]

    def lattices(
        self,
        model: AcousticModel,
        features: Sequence[Features],
        weights: SearchWeights,
        own: OwnModels = None,
    ) -> Iterator[Lattice]:
        return self._each(_Search(self, model, weights).lattice, model, features, own)

    def posteriors(
        self, model: AcousticModel, features: Sequence[Features], weights: SearchWeights
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """As `pdf_posteriors`, in each utterance's lattice."""
        return self._each(_Search(self, model, weights).posteriors, model, features, None)

    def _each(
        self, search: Callable[..., Any], model: AcousticModel, features: Sequence[Features], own: OwnModels
    ) -> Iterator[Any]:
        longest = max(map(len, features), default=0)
        require(
            longest <= LONGEST_LATTICE,
            f"A lattice takes up to {LONGEST_LATTICE:,} frames, not {longest:,}. Give the corpus segments.",
        )
        scores = (
            np.concatenate(list(self._blocks(own(n) if own else model, f))) for n, f in enumerate(features)
        )
        found, self.partial = map_forked(search, scores, len(features)), []
        for index, (result, whole) in enumerate(track(found, "Lattices", len(features))):
            self.partial += [index] * (not whole)
            yield result


class _Search:
    """The graph with a model's transitions and one setting of the weights. It puts out its arcs' numbers."""

    def __init__(self, decoder: BeamDecoder, model: AcousticModel, weights: SearchWeights) -> None:
        self.decoder, self.weights, graph = decoder, weights, decoder.graph
        self.scale = 1 / max(weights.lm_weight, LEAST_WEIGHT)
        self.transitions = np.append(np.asarray(model.log_transitions), 0).astype(np.float32)
        self.leaves_unit = np.append(np.asarray(model.transitions.target) == 0, False)
        cost = np.float32(weights.insertion_penalty) * (graph.entry >= 0) - weights.lm_weight * graph.language
        cost -= self.transitions[graph.leaves] + self.transitions[graph.enters]
        cost *= self.scale
        finals = np.full((graph.target.max() + 1, 1), np.inf, np.float32)
        finals[-1], numbers = 0, np.arange(1, len(cost) + 1, dtype=np.int32)
        fst = Fst(0, finals, graph.source, graph.target, graph.pdf, numbers, cost[:, None])
        self.fst = kaldifst.StdConstFst(to_library(fst))

    def _scaled(self, scores: np.ndarray) -> np.ndarray:
        """Less each frame's best, which keeps the decoder's sums in float32 small."""
        return (self.scale * (scores - scores.max(1, keepdims=True))).astype(np.float32)

    def best(self, blocks: Callable[[], Iterable[np.ndarray]]) -> tuple[Hypothesis, bool]:
        beams = self.decoder.beams
        for factor in RETRIES:
            most = min(round(beams.max_active * factor**2), 2**30)
            options = kaldi_decoder.FasterDecoderOptions(
                factor * (beams.beam or BEAM), most, min(20, most - 1)
            )
            search = kaldi_decoder.FasterDecoder(self.fst, options)
            search.init_decoding()
            for block in map(self._scaled, blocks()):
                search.advance_decoding(kaldi_decoder.DecodableCtc(block, search.num_frames_decoded()))
            if whole := search.reached_final():
                break
        found, path = search.get_best_path()
        labels: Any = kaldifst.get_linear_symbol_sequence(path)[1:3] if found else ([], [])
        pdfs, arcs = (np.array(own, np.int32) - 1 for own in labels)
        entries = self.decoder.loop.vocabulary.entries
        words = [entries[own][0] for own in self.decoder.graph.entry[arcs].tolist() if own >= 0]
        return Hypothesis(words, pdfs), whole

    def posteriors(self, scores: np.ndarray) -> tuple[tuple[np.ndarray, ...], bool]:
        raw, whole = self._raw(scores)
        return pdf_posteriors(raw) if raw else (np.zeros(0, np.int32),) * 3, whole

    def _raw(self, scores: np.ndarray) -> tuple[Fst | None, bool]:
        beams, scaled = self.decoder.beams, self._scaled(scores)
        for factor in RETRIES:
            options = kaldi_decoder.LatticeSimpleDecoderConfig(
                factor * (beams.beam or LATTICE_SEARCH_BEAM), beams.lattice_beam, 50
            )
            search = kaldi_decoder.LatticeSimpleDecoder(self.fst, options)
            search.decode(kaldi_decoder.DecodableCtc(scaled))
            if whole := math.isfinite(search.final_relative_cost()):
                break
        found, raw = search.get_raw_lattice()
        return from_library(raw) if found else None, whole

    def lattice(self, scores: np.ndarray) -> tuple[Lattice, bool]:
        raw, whole = self._raw(scores)
        lattice = Lattice((0, len(scores)), (Link(0, 1, "", 0.0, 0.0),), *dataclasses.astuple(self.weights))
        lattice = dataclasses.replace(lattice, lexicon=self.decoder.loop.vocabulary.digest)
        return self._of_words(lattice, raw, scores) if raw else lattice, whole

    def _of_words(self, lattice: Lattice, raw: Fst, scores: np.ndarray) -> Lattice:
        graph, loop, arcs = self.decoder.graph, self.decoder.loop, raw.output - 1
        acoustic = self.transitions[graph.leaves[arcs]] + self.transitions[graph.enters[arcs]]
        parts = np.stack(
            [acoustic - raw.cost[:, 1] / self.scale, graph.language[arcs], raw.input > 0], 1, dtype=float
        )
        found = stretches(
            raw,
            graph.entry[arcs],
            self.leaves_unit[graph.leaves[arcs]],
            parts,
            self.decoder.delay,
            self.decoder.sizes,
        )
        # What `_scaled` took off goes back, by the frames that the links' scores are for.
        frames, taken = [0] * len(found.times), np.append(0, scores.max(1).cumsum(dtype=float)).tolist()
        lexicon, of_words, links = loop.vocabulary, isinstance(loop, WordLoop), []
        pause = math.log(WORD_PAUSE) if of_words and lexicon.silence else 0.0  # with a pause or without
        rows: Any = (own.tolist() for own in found[1:])
        for source, target, entry, (score, language, count) in zip(*rows, strict=True):
            frames[target] = frames[source] + round(count)
            word, units = lexicon.entries[entry] if entry >= 0 else ("", ())
            lexical = lexicon.log_probability(word, units) + pause * (bool(word) + (source == 0))
            score += taken[frames[target]] - taken[frames[source]]
            links.append(Link(source, target, word, score, language, lexical))
        lattice = dataclasses.replace(lattice, times=tuple(found.times.tolist()), links=tuple(links))
        # Determinising has moved the language model's weights among the words.
        return lattice.rescored(loop.language_model) if of_words else lattice
