"""Batches with the graphs that a criterion needs."""

import functools
from collections.abc import Sequence
from typing import Any

from jhmm.criteria.batch import Batch
from jhmm.criteria.criterion import Criterion
from jhmm.data.batches import pack_batches
from jhmm.data.rejections import Rejections
from jhmm.data.utterances import Utterance, from_arrays
from jhmm.graphs.builders import Loop, UnitLoop, WordLoop, transcript_graph
from jhmm.graphs.ngram import NGram
from jhmm.search.recognition import checked
from jhmm.search.recognizer import Recognizer
from jhmm.search.references import reference_graphs, usable

SMALL_LOOP = 3000  # states. A larger loop of words is too slow to search on every iteration.


def make_batches(
    model: Recognizer, features: Sequence[Any], transcripts: Sequence[Any], criterion: Criterion | None = None
) -> list[Batch]:
    """Padded batches, of at most four shapes, for a training loop of your own.

    A discriminative criterion gets competing paths, and references that are weighted as those are.
    """
    rejections = Rejections(len(features), tolerance=0)
    utterances = checked(model, from_arrays(features, transcripts, rejections))
    utterances = usable(utterances, model.lexicon, model.acoustic, rejections)
    rejections.settle()
    return batches_for(criterion, model, utterances)


def batches_for(
    criterion: Criterion | None, model: Recognizer, utterances: Sequence[Utterance]
) -> list[Batch]:
    acoustic, features = model.acoustic, [utterance.features for utterance in utterances]
    if criterion is None or not criterion.discriminative:
        build = functools.partial(transcript_graph, acoustic, model.lexicon)
        return pack_batches(features, reference_graphs(utterances, build))
    loop = competing_loop(model, utterances)
    references = reference_graphs(utterances, functools.partial(loop.reference, acoustic))
    return pack_batches(features, references, loop.graph(acoustic))


def main_loop(model: Recognizer) -> Loop:
    """The loop that training is measured on: words if they are few, and otherwise units."""
    words = WordLoop(model.lexicon, model.word_lm)
    small = model.units == "words" or words.size(model.acoustic) <= SMALL_LOOP
    return words if small else UnitLoop(model.lexicon, model.unit_lm)


def competing_loop(model: Recognizer, utterances: Sequence[Utterance]) -> Loop:
    """A unigram, for words, leaves more confusions to learn from than the decoder's bigram would."""
    loop = main_loop(model)
    if isinstance(loop, UnitLoop):
        return loop
    unigram, texts = model.word_lm.unigram, [utterance.words for utterance in utterances]
    if any(unigram.log_probability(word) == -float("inf") for text in texts for word in text):
        unigram = NGram.estimate(texts, unigram.words, order=1)
    return WordLoop(model.lexicon, unigram)
