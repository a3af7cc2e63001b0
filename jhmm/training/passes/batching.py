"""Batches with the graphs that a criterion needs."""

import dataclasses
import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jhmm.alignment.references import reference_graphs, usable
from jhmm.alignment.segments import in_sentences
from jhmm.alignment.sentences import takes_direct_graphs
from jhmm.backends.choice import BackendChoice, choose_backend
from jhmm.corpus.rejections import LeftOut, Tally
from jhmm.criteria.batch import Batch
from jhmm.criteria.batched import wants_pruning
from jhmm.criteria.criterion import Criterion
from jhmm.criteria.ml import ML
from jhmm.decoding.decoder import Decoder
from jhmm.features.batches import BEAM_COMPILE_CELLS, COMPILE_CELLS, pack_batches
from jhmm.features.segmentations import with_frames
from jhmm.features.utterances import Utterance, from_arrays, with_each
from jhmm.graphs.builders import WORD_PAUSE
from jhmm.graphs.expansion import expand_all
from jhmm.graphs.grammar import sentence_grammar
from jhmm.graphs.graph import Graph
from jhmm.graphs.lattice import Lattice
from jhmm.inference.long_recordings import LOOKAHEAD, check_lookahead
from jhmm.lattices.batches import LatticeBatcher
from jhmm.lattices.numerators import near_alignments
from jhmm.model.acoustic import AcousticModel
from jhmm.parallel.hosts import ALONE, Hosts
from jhmm.parallel.spool import Spool
from jhmm.recognition.arrays import checked
from jhmm.recognition.segmentation import fill_segments, segment_batches, segmented
from jhmm.recognizer import Recognizer
from jhmm.speakers.two_pass import by_transcripts
from jhmm.training.passes.competitors import Competition, check_segments, denominator_for
from jhmm.training.passes.folds import Folds, assign_folds
from jhmm.training.passes.windows import LongRecordings
from jhmm.training.recipe import Competitors, Denominator, TrainingLM

WORTH_HOLDING = 300  # frames in the longest utterance


def make_batches(
    model: Recognizer,
    features: Sequence[Any],
    transcripts: Sequence[Any],
    criterion: Criterion | None = None,
    *,
    competitors: Competitors | None = None,
    segments: Sequence[Any] | None = None,
    lookahead: int = LOOKAHEAD,
    denominator: Denominator | None = None,
    lattices: Sequence[Lattice] | None = None,
    training_lm: TrainingLM | None = None,
    weights: Sequence[float] | None = None,
    speakers: Sequence[Any] | None = None,
    backend: BackendChoice = None,
) -> Sequence[Batch]:
    """Make padded batches, of at most four shapes, for a training loop of your own.

    The windows of long recordings have one more shape, and must go through `prepare` before each update.

    Args:
        model: a recogniser, whose lexicon and units the graphs are made of.
        features: arrays `[frame, dim]`.
        transcripts: one for each array, as in `fit`.
        criterion: by default `ML()`. A discriminative one gets competing paths, and references that are
            weighted as those are.
        competitors: whether competing sentences are made of "words" or "units", as in `Recipe`.
        segments: for `SegmentMCE`, as in `fit`.
        lookahead: the frames in a long recording's window.
        denominator: whether competing paths come from a "graph" or a "lattice", as in `Recipe`.
        lattices: one for each array, as in `fit`.
        training_lm: the competing paths' language model, "unigram" or "bigram", as in `Recipe`.
        weights: how many times each array counts.
        speakers: each array's, for a model with VTLN or SAT.
        backend: "cpu" or "dense", by default the one that suits the device.

    Returns:
        The batches. Their features have been through the model's transforms.

    Raises:
        JhmmError: if an array or its transcript cannot be used, or an option does not apply to the criterion.
    """
    criterion = ML() if criterion is None else criterion
    # A subclass may override `scores` for `criterion.loss`. Its batches are those of the plain model.
    model = Recognizer(**{field.name: getattr(model, field.name) for field in dataclasses.fields(Recognizer)})
    competition = Competition(competitors, denominator_for(denominator, lattices), training_lm)
    competition.check(criterion)
    check_segments(criterion, segments)
    check_lookahead(lookahead)
    backend = choose_backend(backend)
    utterances, left_out = from_arrays(features, transcripts, speakers=speakers)
    utterances, tally = checked(model, utterances), Tally(len(features), tolerance=0, left_out=left_out)
    utterances = with_each(utterances, len(features), weight=weights, lattice=lattices)
    utterances = tally.accept(usable(utterances, model.lexicon, model.acoustic))
    if segments is not None:
        utterances = with_frames(utterances, segments, len(features))
    heard = by_transcripts(model, utterances, lookahead=lookahead, backend=backend).utterances
    batcher = Batcher(criterion, model, heard, competition, lookahead, backend=backend)
    pieces = tally.accept(batcher.cut())
    tally.total += max(len(pieces) - len(heard), 0)
    for left_out in batcher.align(pieces):
        tally.settle(left_out)
    tally.settle(batcher.pack())
    return tally.accept(batcher.batches(model.acoustic, final=True))


class Batcher:
    """A criterion's batches. Their `index` counts in `utterances`, some of which may be in pieces.

    Call `cut`, `align`, `pack` and `batches`. Each gives what it left out, so that the caller can stop before
    the next.
    """

    def __init__(
        self,
        criterion: Criterion,
        model: Recognizer,
        utterances: Sequence[Utterance],
        competition: Competition,
        lookahead: int = LOOKAHEAD,
        hosts: Hosts = ALONE,
        worth: float = COMPILE_CELLS,
        backend: BackendChoice = None,
        *,
        trained: bool = False,
        folds: int = 1,
    ) -> None:
        """If the model is `trained`, a discriminative criterion's references may stay near its alignment.

        Batches of lattices keep so many `folds` of the speakers apart.
        """
        self.num_folds = folds
        self.fold_numbers: np.ndarray | None = None  # of each utterance
        self.model, self.utterances, self.backend = model, utterances, choose_backend(backend)
        self.folder, self.lookahead, self.hosts = competition.folder, lookahead, hosts
        self.worth, self.pruned = worth, wants_pruning(criterion) and not criterion.discriminative
        self.on_segments = criterion.rivals_needed == "units"
        self.holds_references = (
            trained and criterion.discriminative and takes_direct_graphs(model.acoustic, self.backend)
        )
        self.long: LongRecordings | None = None
        self.lattices: LatticeBatcher | None = None
        self.lattice_loop, self.graph, self.vocabulary = None, None, model.lexicon
        self.grammar: Any = functools.partial(sentence_grammar, language_model=None, pause=WORD_PAUSE)
        if not self.on_segments and competition.on_lattices(criterion, model):
            self.lattice_loop = competition.loop(model, utterances, lattices=True, hosts=hosts)
        elif criterion.rivals_needed == "sentences":
            loop = competition.loop(model, utterances, lattices=False, hosts=hosts)
            self.grammar, self.vocabulary = loop.grammar, loop.vocabulary
            self.graph = Decoder(model.acoustic, loop, self.backend).graph

    def cut(self) -> tuple[list[Utterance], LeftOut]:
        """The utterances, with those that the criterion cannot take whole in pieces."""
        if self.on_segments or self.lattice_loop is not None:
            return in_sentences(self.model, self.utterances, self.backend)
        return in_sentences(self.model, self.utterances, self.backend, lambda u: u.withheld and not u.long)

    def align(self, pieces: Sequence[Utterance]) -> Iterator[LeftOut]:
        """Take what `cut` returned, and align it if segments or lattices need that. Run it to its end."""
        self.utterances = pieces
        if self.on_segments:
            self.utterances, left_out = segmented(self.model, pieces, self.backend)
            yield left_out
        elif self.lattice_loop is not None:
            self.lattices = LatticeBatcher(
                self.model, self.lattice_loop, pieces, self.folder, self.backend, self.hosts
            )
            yield from self.lattices.align()

    def pack(self) -> LeftOut:
        """Build the graphs and batches of all but the long recordings."""
        model, pieces, backend, left_out = self.model, self.utterances, self.backend, LeftOut()
        if self.on_segments:
            self.utterances = fill_segments(model, pieces)
            self.short = Spool(segment_batches(model.acoustic, self.utterances, backend), backend.kept_bytes)
            return left_out
        if self.lattices:
            if self.num_folds > 1:
                self.fold_numbers = assign_folds(pieces, self.num_folds, self.hosts)
            batches, left_out = self.lattices.batches(self.fold_numbers)
        else:
            grammar, vocabulary, graph = self.grammar, self.vocabulary, self.graph
            rows = [row for row, utterance in enumerate(pieces) if not utterance.long]
            short = [pieces[row] for row in rows]
            features, weights = [u.features for u in short], [u.weight for u in short]
            held = self.holds_references and max(map(len, features), default=0) >= WORTH_HOLDING

            def build(texts: Sequence[Sequence[str]], on_host: AcousticModel) -> list[Graph]:
                return expand_all(list(map(grammar, texts)), vocabulary, on_host, direct=held)

            references = reference_graphs(short, model.acoustic, build)
            if held:
                references = near_alignments(model.acoustic, features, references, backend)
            within_beam = self.pruned and any(map(backend.searches_within_beam, references))
            worth = BEAM_COMPILE_CELLS if within_beam else self.worth
            batches = pack_batches(features, references, graph, weights, rows, worth, backend)
            if len(short) < len(pieces):
                self.long = LongRecordings(
                    pieces, model.lexicon, grammar, vocabulary, graph, self.lookahead, backend
                )
        self.graph = self.lattices = None  # They are large, and the batches have what they need of them.
        units = model.acoustic.pdf_units
        self.short = Spool(
            (backend.lay_out(dataclasses.replace(batch, pdf_units=units)) for batch in batches),
            backend.kept_bytes,
        )
        return left_out

    def folds(self, model: AcousticModel) -> Folds | None:
        """For cross-validated passes that start from this model, if those were asked for."""
        if self.fold_numbers is None:
            return None
        return Folds.of(model, self.short, self.utterances, self.fold_numbers, self.hosts)

    def batches(self, model: AcousticModel, *, final: bool) -> tuple[Sequence[Batch], LeftOut]:
        """The windows of long recordings follow this model's alignment. See `LongRecordings.batches`."""
        if self.long is None:
            return self.short, {}
        windows, left_out = self.long.batches(model, final=final)
        return Spool(itertools.chain(self.short, windows), self.backend.kept_bytes), left_out
