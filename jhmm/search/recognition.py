"""Decode and align with a trained model."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

from jhmm.data.rejections import Rejections
from jhmm.data.utterances import Utterance, from_arrays
from jhmm.errors import require, some
from jhmm.graphs.builders import Loop, UnitLoop, WordLoop
from jhmm.graphs.lexicon import Lexicon, rename
from jhmm.graphs.ngram import NGram
from jhmm.inference.window import LOOKAHEAD, check_lookahead
from jhmm.reporting import log
from jhmm.search.alignment import Alignment, align_utterances, reject_foreign
from jhmm.search.decoder import Decoder, SearchWeights
from jhmm.search.recognizer import Recognizer


def decode(
    model: Recognizer,
    features: Sequence[Any],
    *,
    language_model: NGram | None = None,
    lexicon: Lexicon | None = None,
    phones: bool = False,
    lm_weight: float | None = None,
    insertion_penalty: float | None = None,
    lookahead: int = LOOKAHEAD,
) -> list[list[Any]]:
    """The best label sequence for each array `[frame, dim]`, by exact search.

    What is not given comes from the model. With `phones`, the search is over a loop of units, and
    `language_model` is one of units. A sequence too short for any path gives `[]` and a warning.
    In a long recording, each choice is made with `lookahead` more frames in view.
    """
    loop, weights = search_settings(model, language_model, lexicon, phones, lm_weight, insertion_penalty)
    rejections = Rejections(len(features), tolerance=0)
    utterances = checked(model, from_arrays(features, None, rejections))
    texts = decode_utterances(
        Decoder(model.acoustic, loop, lookahead), model, weights, utterances, rejections
    )
    return [[_label(model, word, phones) for word in text] for text in texts.values()]


def align(
    model: Recognizer,
    features: Sequence[Any],
    transcripts: Sequence[Any],
    *,
    lexicon: Lexicon | None = None,
    lookahead: int = LOOKAHEAD,
) -> list[Alignment]:
    """The frames of each word and unit, for each array `[frame, dim]` and its transcript.

    A long recording may have sound that its transcript lacks, and the reverse: see `Alignment.gaps`.
    A transcript that does not match its array at all is an error. `lookahead` is as in `decode`.
    """
    check_lookahead(lookahead)
    rejections = Rejections(len(features), tolerance=0)
    utterances = checked(model, from_arrays(features, transcripts, rejections))
    words = (word for utterance in utterances for word in utterance.words)
    lexicon = model.adopt(lexicon) if lexicon else model.lexicon_for(words)
    found = align_utterances(model.acoustic, lexicon, utterances, rejections, lookahead)
    reject_foreign(found, rejections)
    return [
        own._replace(words=[word._replace(label=_label(model, word.label)) for word in own.words])
        for own in (found[utterance.id] for utterance in utterances)
    ]


def _label(model: Recognizer, word: Any, phones: bool = False) -> Any:
    return int(word) if model.integer_labels and not phones and word.removeprefix("-").isdecimal() else word


def checked(model: Recognizer, utterances: list[Utterance]) -> list[Utterance]:
    """Utterances for this model. Where the labels are the units, they go through its phone map."""
    dim = model.acoustic.mixtures.dim
    for utterance in utterances[:1]:
        found = utterance.features.shape[1]
        require(found == dim, f"The features have {found} dimensions, but the model was trained on {dim}.")
    return relabelled(utterances, dict(model.phone_map)) if model.units == "words" else utterances


def relabelled(utterances: list[Utterance], names: Mapping[str, str]) -> list[Utterance]:
    return [dataclasses.replace(u, words=tuple(rename(u.words, names))) for u in utterances]


def search_settings(
    model: Recognizer,
    language_model: NGram | None,
    lexicon: Lexicon | None,
    phones: bool,
    lm_weight: float | None,
    insertion_penalty: float | None,
) -> tuple[Loop, SearchWeights]:
    """What to search and how, with the model's own choice wherever None is given."""
    loop: Loop
    lexicon = lexicon and model.adopt(lexicon)
    if phones:
        require(model.units != "words", "This model's units are whole words, so it cannot decode phones.")
        loop, weights = (
            UnitLoop(lexicon or model.lexicon, language_model or model.unit_lm),
            model.unit_weights,
        )
    else:
        words = language_model or model.word_lm
        loop, weights = WordLoop(lexicon or model.lexicon_for(words.words), words), model.word_weights
    if lm_weight is not None:
        # The penalty was tuned in proportion to the weight.
        weights = SearchWeights(lm_weight, weights.insertion_penalty * lm_weight / (weights.lm_weight or 1))
    if insertion_penalty is not None:
        weights = dataclasses.replace(weights, insertion_penalty=insertion_penalty)

    spoken, predicted = (
        set(loop.vocabulary.words),
        {w for w in loop.language_model.words if w.lower() != "<unk>"},
    )
    if (language_model or lexicon) and spoken & predicted:
        for words_left, lack in (
            (predicted - spoken, "no pronunciation"),
            (spoken - predicted, "no LM probability"),
        ):
            if words_left:
                log.warning(
                    "%d words have %s, and cannot be recognised: %s.",
                    len(words_left),
                    lack,
                    some(sorted(words_left)),
                )
    return loop, weights


def decode_utterances(
    decoder: Decoder,
    model: Recognizer,
    weights: SearchWeights,
    utterances: Sequence[Utterance],
    rejections: Rejections,
) -> dict[str, list[str]]:
    """Words by utterance id. Utterances that cannot be decoded go to `rejections`."""
    rejections.settle()
    kept = [utterance for utterance in utterances if utterance.id not in rejections.reasons]
    [texts] = decoder.decode(model.acoustic, [utterance.features for utterance in kept], [weights])
    if short := [utterance.id for utterance, text in zip(kept, texts, strict=True) if text is None]:
        log.warning("No path fits the length of %s, so nothing was recognised there.", ", ".join(short))
    return {utterance.id: text or [] for utterance, text in zip(kept, texts, strict=True)}
