"""Batches with the graphs that a criterion needs."""

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from typing import Any, Literal

import jax
import numpy as np

from jhmm.criteria.batch import Batch
from jhmm.criteria.criterion import Criterion
from jhmm.criteria.ml import ML
from jhmm.data.batches import pack_batches
from jhmm.data.rejections import Rejections
from jhmm.data.segmentations import with_frames
from jhmm.data.utterances import Utterance, from_arrays
from jhmm.errors import require, require_choice
from jhmm.graphs.builders import WORD_PAUSE, Loop, UnitLoop, WordLoop
from jhmm.graphs.expansion import expand
from jhmm.graphs.grammar import sentence_grammar
from jhmm.graphs.ngram import NGram
from jhmm.inference.window import LOOKAHEAD, check_lookahead
from jhmm.model.acoustic import AcousticModel
from jhmm.search.decoder import Decoder
from jhmm.search.recognition import checked
from jhmm.search.recognizer import Recognizer
from jhmm.search.references import reference_graphs, usable
from jhmm.search.segmentation import segment_batches, segmented
from jhmm.training.passes import spooled
from jhmm.training.windows import LongRecordings

Competitors = Literal["words", "units"]
SMALL_LOOP = 3000  # states. A larger loop of words is too slow to search on every iteration.


def make_batches(
    model: Recognizer,
    features: Sequence[Any],
    transcripts: Sequence[Any],
    criterion: Criterion | None = None,
    *,
    competitors: Competitors | None = None,
    segments: Sequence[Any] | None = None,
    lookahead: int = LOOKAHEAD,
) -> Sequence[Batch]:
    """Padded batches, of at most four shapes, for a training loop of your own.

    A discriminative criterion gets competing paths, and references that are weighted as those are.
    `competitors`, `segments` and `lookahead` are as in `fit`. The windows of long recordings have one
    more shape, and must go through `prepare` before each update.
    """
    criterion = ML() if criterion is None else criterion
    check_rivals(criterion, competitors, segments)
    check_lookahead(lookahead)
    rejections = Rejections(len(features), tolerance=0)
    utterances = checked(model, from_arrays(features, transcripts, rejections))
    utterances = usable(utterances, model.lexicon, model.acoustic, rejections)
    rejections.settle()
    if segments is not None:
        utterances = with_frames(utterances, segments, len(features))
    if criterion.rivals_needed == "units":
        utterances = segmented(model, utterances, rejections)
    return Batcher(criterion, model, utterances, competitors, lookahead).batches(model.acoustic, rejections)


def check_rivals(
    criterion: Criterion, competitors: Competitors | None = None, segments: object = None
) -> None:
    """Refuse what the criterion would not use."""
    name = type(criterion).__name__
    if competitors is not None:
        require_choice("competitors", competitors, "words", "units")
        require(
            criterion.rivals_needed == "sentences",
            f"competitors does not apply to {name}, which has no competing sentences. Leave it out.",
        )
    require(
        segments is None or criterion.rivals_needed == "units",
        f"A segmentation does not apply to {name}, which finds its own. Leave it out.",
    )


class Batcher:
    """A criterion's batches. For a criterion on segments, the utterances must come from `segmented`."""

    def __init__(
        self,
        criterion: Criterion,
        model: Recognizer,
        utterances: Sequence[Utterance],
        competitors: Competitors | None = None,
        lookahead: int = LOOKAHEAD,
    ) -> None:
        acoustic, self.long = model.acoustic, None
        if criterion.rivals_needed == "units":
            self.short = segment_batches(acoustic, utterances)
            return
        vocabulary, rivals = model.lexicon, None
        grammar: Any = functools.partial(sentence_grammar, language_model=None, pause=WORD_PAUSE)
        if criterion.rivals_needed == "sentences":
            loop = competing_loop(model, utterances, competitors)
            grammar, vocabulary, rivals = loop.grammar, loop.vocabulary, Decoder(acoustic, loop).graph
        index = np.array([n for n, u in enumerate(utterances) if not u.long] + [-1], np.int32)
        short, units = [utterances[n] for n in index[:-1]], acoustic.pdf_units
        references = reference_graphs(short, lambda words: expand(grammar(words), vocabulary, acoustic))
        self.short = [
            dataclasses.replace(batch, index=jax.device_put(index[np.asarray(batch.index)]), pdf_units=units)
            for batch in pack_batches([utterance.features for utterance in short], references, rivals)
        ]
        if len(short) < len(utterances):
            self.long = LongRecordings(utterances, model.lexicon, grammar, vocabulary, rivals, lookahead)

    def batches(self, model: AcousticModel, rejections: Rejections | None) -> Sequence[Batch]:
        """The windows of long recordings follow this model's alignment. See `LongRecordings.batches`."""
        if self.long is None:
            return self.short
        return spooled(itertools.chain(self.short, self.long.batches(model, rejections)))


def main_loop(model: Recognizer) -> Loop:
    """The loop that training is measured on: words if they are few, and otherwise units."""
    words = WordLoop(model.lexicon, model.word_lm)
    small = model.units == "words" or words.size(model.acoustic) <= SMALL_LOOP
    return words if small else UnitLoop(model.lexicon, model.unit_lm)


def competing_loop(
    model: Recognizer, utterances: Sequence[Utterance], competitors: Competitors | None
) -> Loop:
    """A unigram, for words, leaves more confusions to learn from than the decoder's bigram would."""
    if competitors == "units" or (not competitors and isinstance(main_loop(model), UnitLoop)):
        return UnitLoop(model.lexicon, model.unit_lm)
    unigram, texts = model.word_lm.unigram, [text for u in utterances for text in u.passages]
    if any(unigram.log_probability(word) == -float("inf") for text in texts for word in text):
        unigram = NGram.estimate(texts, unigram.words, order=1)
    return WordLoop(model.lexicon, unigram)
