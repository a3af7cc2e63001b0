"""Batches with the graphs that a criterion needs."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, Literal

from jhmm.criteria.batch import Batch
from jhmm.criteria.criterion import Criterion
from jhmm.criteria.ml import ML
from jhmm.data.batches import pack_batches
from jhmm.data.rejections import Rejections
from jhmm.data.segmentations import with_frames
from jhmm.data.utterances import Utterance, from_arrays
from jhmm.errors import require, require_choice
from jhmm.graphs.builders import Loop, UnitLoop, WordLoop, transcript_graph
from jhmm.graphs.ngram import NGram
from jhmm.search.decoder import Decoder
from jhmm.search.recognition import checked
from jhmm.search.recognizer import Recognizer
from jhmm.search.references import reference_graphs, usable
from jhmm.search.segmentation import segment_batches, segmented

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
) -> list[Batch]:
    """Padded batches, of at most four shapes, for a training loop of your own.

    A discriminative criterion gets competing paths, and references that are weighted as those are.
    `competitors` and `segments` are as in `fit`.
    """
    criterion = ML() if criterion is None else criterion
    check_rivals(criterion, competitors, segments)
    rejections = Rejections(len(features), tolerance=0)
    utterances = checked(model, from_arrays(features, transcripts, rejections))
    utterances = usable(utterances, model.lexicon, model.acoustic, rejections)
    rejections.settle()
    if segments is not None:
        utterances = with_frames(utterances, segments, len(features))
    if criterion.rivals_needed == "units":
        utterances = segmented(model, utterances, rejections)
    return batches_for(criterion, model, utterances, competitors)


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


def batches_for(
    criterion: Criterion,
    model: Recognizer,
    utterances: Sequence[Utterance],
    competitors: Competitors | None = None,
) -> list[Batch]:
    """For a criterion on segments, the utterances must come from `segmented`."""
    acoustic, features = model.acoustic, [utterance.features for utterance in utterances]
    if criterion.rivals_needed == "units":
        batches = segment_batches(acoustic, utterances)
    elif criterion.rivals_needed == "sentences":
        loop = competing_loop(model, utterances, competitors)
        references = reference_graphs(utterances, functools.partial(loop.reference, acoustic))
        batches = pack_batches(features, references, Decoder(acoustic, loop).graph)
    else:
        build = functools.partial(transcript_graph, acoustic, model.lexicon)
        batches = pack_batches(features, reference_graphs(utterances, build))
    pdf_units = acoustic.pdf_units
    return [dataclasses.replace(batch, pdf_units=pdf_units) for batch in batches]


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
    unigram, texts = model.word_lm.unigram, [utterance.words for utterance in utterances]
    if any(unigram.log_probability(word) == -float("inf") for text in texts for word in text):
        unigram = NGram.estimate(texts, unigram.words, order=1)
    return WordLoop(model.lexicon, unigram)
