"""Decode and align with a trained model."""

import dataclasses
import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Literal

import numpy as np

from jhmm.alignment.eager import EagerScorer
from jhmm.alignment.edges import EdgeFinder
from jhmm.alignment.forced import Alignment, align_utterances, without_foreign
from jhmm.alignment.references import usable
from jhmm.alignment.stress import with_stress
from jhmm.backends.backend import Backend
from jhmm.backends.choice import BackendChoice, choose_backend
from jhmm.corpus.lattice_files import audio_digest
from jhmm.corpus.rejections import LeftOut, Tally, warn_of_left_out
from jhmm.decoding.beam import BeamDecoder
from jhmm.decoding.decoder import Decoder, Search, make_decoder
from jhmm.errors import JhmmError, require, require_choice, some
from jhmm.features.utterances import Utterance, from_arrays
from jhmm.graphs.builders import Loop, UnitLoop, WordLoop
from jhmm.graphs.lattice import Lattice
from jhmm.graphs.search_settings import Beams, SearchWeights
from jhmm.inference.long_recordings import LOOKAHEAD, check_lookahead
from jhmm.language.lexicon import Lexicon, rename
from jhmm.language.ngram import NGram
from jhmm.recognizer import Recognizer
from jhmm.reporting import log
from jhmm.speakers.two_pass import Adaptation, Adapted, Method, by_first_pass, by_transcripts


class PartlyAlignedError(JhmmError):
    """`alignments` has one for each array, or None for those that the message names."""

    def __init__(self, message: str, alignments: Sequence[Alignment | None] = ()) -> None:
        super().__init__(message)
        self.alignments = list(alignments)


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
    search: Search | None = None,
    beams: Beams | None = None,
    speakers: Sequence[Any] | None = None,
    adapt: Adaptation | Method | None = None,
    backend: BackendChoice = None,
) -> list[list[Any]]:
    """Recognise the best label sequence in each array. `Recognizer` has an example.

    Args:
        model: a trained recogniser.
        features: arrays `[frame, dim]`.
        language_model: in place of the model's. With `phones`, it is one of units.
        lexicon: in place of the model's.
        phones: search a loop of units, not of words.
        lm_weight: by default the model's.
        insertion_penalty: taken off the score for each word. By default the model's, in proportion to
            `lm_weight`.
        lookahead: in a long recording, exact search makes each choice with so many more frames in view.
        search: "exact" or "beam", by default by the graph's size.
        beams: how much beam search keeps.
        speakers: a name for each array. Adaptation and VTLN pool the arrays that have one name. Without them,
            each is its own speaker.
        adapt: an `Adaptation` or its method. By default only a model from speaker-adaptive training adapts.
        backend: "cpu" or "dense", by default the one that suits the device. Beam search runs on the CPU with
            either.

    Returns:
        A list of labels for each array. One that is too short for any path gives a warning, and `[]` or the
        best partial result.

    Raises:
        JhmmError: if an array cannot be used or has the wrong number of features, or there is no language
            model with words that the lexicon has.
    """
    backend = choose_backend(backend)
    loop, weights = search_settings(model, language_model, lexicon, phones, lm_weight, insertion_penalty)
    utterances, left_out = from_arrays(features, None, speakers=speakers)
    utterances, tally = checked(model, utterances), Tally(len(features), tolerance=0, left_out=left_out)
    decoder = make_decoder(model.acoustic, loop, backend, lookahead, search, beams)
    tally.settle()
    texts = decode_utterances(decoder, model, weights, utterances, adapt)
    return [[_label(model, word, phones) for word in text] for text in texts.values()]


def make_lattices(
    model: Recognizer,
    features: Sequence[Any],
    *,
    language_model: NGram | None = None,
    lexicon: Lexicon | None = None,
    phones: bool = False,
    lm_weight: float | None = None,
    insertion_penalty: float | None = None,
    beams: Beams | None = None,
    speakers: Sequence[Any] | None = None,
    adapt: Adaptation | Method | None = None,
    backend: BackendChoice = None,
) -> list[Lattice]:
    """Find the likely hypotheses for each array, by beam search.

    Args:
        model: a trained recogniser.
        features: arrays `[frame, dim]`.
        language_model: in place of the model's. With `phones`, it is one of units.
        lexicon: in place of the model's.
        phones: search a loop of units, not of words.
        lm_weight: as in `decode`.
        insertion_penalty: as in `decode`.
        beams: how much the search keeps, and how much of that the lattices do.
        speakers: as in `decode`.
        adapt: as in `decode`.
        backend: is only checked, as beam search is the same on every backend.

    Returns:
        A `Lattice` for each array.

    Raises:
        JhmmError: as `decode` does.
    """
    choose_backend(backend)  # It is only checked, since beam search is the same on every backend.
    loop, weights = search_settings(model, language_model, lexicon, phones, lm_weight, insertion_penalty)
    utterances, left_out = from_arrays(features, None, speakers=speakers)
    utterances, tally = checked(model, utterances), Tally(len(features), tolerance=0, left_out=left_out)
    tally.settle()
    return list(adapted_lattices(model, loop, weights, beams or Beams(), utterances, adapt))


def adapted_lattices(
    model: Recognizer,
    loop: Loop,
    weights: SearchWeights,
    beams: Beams,
    utterances: Sequence[Utterance],
    adapt: Adaptation | Method | None,
) -> Iterator[Lattice]:
    decoder, adapt = BeamDecoder(model.acoustic, loop, beams), Adaptation.of(adapt, model, decoding=True)
    return _lattices(decoder, by_first_pass(model, utterances, adapt, lambda: decoder, weights), weights)


def lattices_of(heard: Adapted, loop: Loop, weights: SearchWeights, beams: Beams) -> Iterator[Lattice]:
    yield from _lattices(BeamDecoder(heard.acoustic, loop, beams), heard, weights)


def _lattices(decoder: BeamDecoder, heard: Adapted, weights: SearchWeights) -> Iterator[Lattice]:
    utterances = heard.utterances
    made = decoder.lattices(
        heard.acoustic, [utterance.features for utterance in utterances], weights, heard.models
    )
    for utterance, lattice in zip(utterances, made, strict=True):
        yield dataclasses.replace(lattice, audio=audio_digest(utterance.entry) if utterance.entry else "")
    _warn_of_partial([utterances[index] for index in decoder.partial])


def _warn_of_partial(utterances: Sequence[Utterance]) -> None:
    if utterances:
        log.warning(
            "The search reached no final state in %s, even with a wider beam. The result is partial.",
            ", ".join(utterance.id for utterance in utterances),
        )


def align(
    model: Recognizer,
    features: Sequence[Any],
    transcripts: Sequence[Any],
    *,
    lexicon: Lexicon | None = None,
    lookahead: int = LOOKAHEAD,
    speakers: Sequence[Any] | None = None,
    adapt: Literal["none", "fmllr"] | None = None,
    backend: BackendChoice = None,
    stress: bool | None = None,
    insist: bool = False,
    strict: bool = True,
) -> list[Alignment]:
    """Find the frames of each word and unit.

    A long recording may have sound that its transcript lacks, and the reverse: see `Alignment.gaps`.
    A transcript that fits poorly is aligned with a warning, and one of another recording is an error.

    Args:
        model: a trained recogniser.
        features: arrays `[frame, dim]`.
        transcripts: for each array, a list of words or a string of them.
        lexicon: in place of the model's.
        lookahead: in a long recording, the frames that the window sees past each choice.
        speakers: a name for each array. Without them, each is its own speaker.
        adapt: whether to adapt to each speaker. By default only a model from speaker-adaptive training does.
        backend: "cpu" or "dense", by default the one that suits the device.
        stress: whether vowels have the lexicon's stress digits. By default they do with the English model.
        insist: align even a transcript that seems to be of another recording.
        strict: whether an array that cannot be aligned is an error. If not, it gets a warning, and None in
            place of its alignment. The error comes last, and its `alignments` has that same list.

    Returns:
        An `Alignment` for each array.

    Raises:
        JhmmError: if the features do not suit the model, or with `strict` if an array cannot be aligned.
    """
    check_lookahead(lookahead)
    backend = choose_backend(backend)
    given, left_out = from_arrays(features, transcripts, speakers=speakers)
    utterances = checked(model, given)
    words = (word for utterance in utterances for word in utterance.words)
    lexicon = model.adopt(lexicon) if lexicon else model.lexicon_for(words)
    utterances, unusable = alignable(model, lexicon, utterances, adapt)
    found, unaligned = adapted_alignments(
        model, lexicon, utterances, backend, lookahead, adapt, stress=stress
    )
    found, foreign = (found, {}) if insist else without_foreign(found)
    left_out |= unusable | unaligned | foreign
    alignments: list[Any] = [
        alignment
        and alignment._replace(
            words=[word._replace(label=_label(model, word.label)) for word in alignment.words]
        )
        for alignment in (found.get(f"features[{index}]") for index in range(len(features)))
    ]
    if not strict:
        warn_of_left_out(left_out)
        return alignments
    try:
        Tally(len(features), tolerance=0).settle(left_out)
    except JhmmError as error:
        raise PartlyAlignedError(str(error), alignments) from None
    return alignments


def alignable(
    model: Recognizer,
    lexicon: Lexicon,
    utterances: Sequence[Utterance],
    adapt: Literal["none", "fmllr"] | None,
) -> tuple[list[Utterance], LeftOut]:
    """The checks that come before `adapted_alignments`."""
    require_choice("In alignment, adapt", adapt or "none", "none", "fmllr")
    return usable(utterances, lexicon, model.acoustic, garbage=True)


def adapted_alignments(
    model: Recognizer,
    lexicon: Lexicon,
    utterances: Sequence[Utterance],
    backend: Backend,
    lookahead: int,
    adapt: Literal["none", "fmllr"] | None,
    *,
    stress: bool | None = None,
) -> tuple[dict[str, Alignment], LeftOut]:
    """By utterance id. What cannot be aligned is left out, but foreign ones await `without_foreign`."""
    if stress and not (
        lexicon.stressed or model.lexicon.stressed or any(u[-1].isdigit() for u in lexicon.units)
    ):
        log.warning("The lexicon has no stress digits to show. Give one in ARPAbet that has them.")
    heard = by_transcripts(
        model,
        utterances,
        adapt,
        lexicon,
        lookahead,
        backend=backend,
        warn=adapt is not None,
        sampled=True,
    )
    found, left_out = align_utterances(
        heard.acoustic, lexicon, heard.utterances, backend, lookahead, confidences=True
    )
    if model.posterior_edges and heard.acoustic.is_gaussian:
        found = EdgeFinder(EagerScorer(heard.acoustic), lexicon.silence).in_all(found, heard.utterances)
    if model.shows_stress if stress is None else stress:
        found = {key: with_stress(alignment, [lexicon, model.lexicon]) for key, alignment in found.items()}
    if poor := [key for key, alignment in found.items() if alignment.match == "poor"]:
        log.warning("%s: aligned, but the model fits the speech poorly. Check the boundaries.", some(poor))
    return found, left_out


def transform_features(
    model: Recognizer,
    features: Sequence[Any],
    transcripts: Sequence[Any] | None = None,
    *,
    speakers: Sequence[Any] | None = None,
    backend: BackendChoice = None,
) -> list[np.ndarray]:
    """Put features through the model's VTLN, LDA, MLLT and fMLLR, if it has those.

    A model whose scores are not its Gaussians' gets no fMLLR.

    Args:
        model: a trained recogniser.
        features: arrays `[frame, dim]`.
        transcripts: one for each array, which fMLLR follows. Without them it follows a first pass.
        speakers: as in `decode`.
        backend: as in `decode`.

    Returns:
        An array `[frame, dim]` for each, as `model.scores` takes it.

    Raises:
        JhmmError: if an array or its transcript cannot be used with this model.
    """
    backend = choose_backend(backend)
    utterances, left_out = from_arrays(features, transcripts, speakers=speakers)
    utterances, tally = checked(model, utterances), Tally(len(features), tolerance=0, left_out=left_out)
    if transcripts is not None:
        utterances = tally.accept(usable(utterances, model.lexicon, model.acoustic, garbage=True))
    tally.settle()
    if transcripts is None:
        loop, weights = search_settings(model, None, None, not model.word_lm.words, None, None)
        decoder = functools.partial(make_decoder, model.acoustic, loop, backend)
        heard = by_first_pass(model, utterances, None, decoder, weights)
    else:
        heard = by_transcripts(model, utterances, backend=backend)
    return [utterance.features[:] for utterance in heard.utterances]


def _label(model: Recognizer, word: Any, phones: bool = False) -> Any:
    return int(word) if model.integer_labels and not phones and word.removeprefix("-").isdecimal() else word


def checked(model: Recognizer, utterances: list[Utterance]) -> list[Utterance]:
    """Utterances for this model. Where the labels are the units, they go through its phone map."""
    dim = model.input_dim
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
        require(
            language_model or words.words or not model.lexicon.words,
            "This model is for aligning, and has no language model of words. To decode, give one (--lm, "
            "which jhmm lm can make from any text), or recognise phones (--phones).",
        )
        loop, weights = WordLoop(lexicon or model.lexicon_for(words.words), words), model.word_weights
    if lm_weight is not None:
        # The penalty was tuned in proportion to the weight.
        weights = SearchWeights(lm_weight, weights.insertion_penalty * lm_weight / (weights.lm_weight or 1))
    if insertion_penalty is not None:
        weights = dataclasses.replace(weights, insertion_penalty=insertion_penalty)

    if language_model or lexicon:
        warn_of_mismatch(loop.vocabulary, loop.language_model)
    return loop, weights


def warn_of_mismatch(lexicon: Lexicon, language_model: NGram) -> None:
    spoken, predicted = set(lexicon.words), {word for word in language_model.words if word.lower() != "<unk>"}
    for left, lack in ((predicted - spoken, "no pronunciation"), (spoken - predicted, "no LM probability")):
        if left and spoken & predicted:
            log.warning(
                "%d words have %s, and cannot be recognised: %s.", len(left), lack, some(sorted(left))
            )


def decode_utterances(
    decoder: Decoder | BeamDecoder,
    model: Recognizer,
    weights: SearchWeights,
    utterances: Sequence[Utterance],
    adapt: Adaptation | Method | None = None,
) -> dict[str, list[str]]:
    """Words by utterance id."""
    adapt = Adaptation.of(adapt, model, decoding=True)
    heard = by_first_pass(model, utterances, adapt, lambda: decoder, weights)
    [texts] = decoder.decode(
        heard.acoustic, [utterance.features for utterance in heard.utterances], [weights], heard.models
    )
    _warn_of_partial([utterances[index] for index in decoder.partial])
    if short := [utterance.id for utterance, text in zip(utterances, texts, strict=True) if text is None]:
        log.warning("No path fits the length of %s, so nothing was recognised there.", ", ".join(short))
    return {utterance.id: text or [] for utterance, text in zip(utterances, texts, strict=True)}
