"""Adapt a model for good, to a speaker or a small corpus with transcripts."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Literal

from jhmm.adaptation.affine import Form
from jhmm.alignment.forced import align_usable, without_foreign
from jhmm.alignment.references import usable
from jhmm.alignment.supervision import Supervision
from jhmm.alignment.tracing import silent_pdfs
from jhmm.backends.backend import Backend
from jhmm.backends.choice import BackendChoice, choose_backend
from jhmm.corpus.corpus import PathName
from jhmm.corpus.entries import Entry
from jhmm.corpus.rejections import MOST_LOST, LeftOut, Tally
from jhmm.errors import LARGEST_COUNT, require, require_choice, require_positive
from jhmm.features.utterances import Utterance, from_arrays
from jhmm.language.lexicon import Lexicon
from jhmm.recognition.arrays import checked
from jhmm.recognition.guessing import Guessing
from jhmm.recognition.lexicons import fitting_lexicon, merged
from jhmm.recognition.typed_text import PreparedText, prepare_text
from jhmm.recognizer import Recognizer
from jhmm.speakers.ml_gaussians import with_likelihood_change
from jhmm.speakers.two_pass import Adaptation, by_transcripts, mllr_of
from jhmm.training.passes.aligned import refitted
from jhmm.updates.map import MAP

Method = Literal["mllr", "map", "both"]
CLASSES, RELEVANCE = 16, 10.0


def adapt(
    model: Recognizer,
    features: Sequence[Any],
    transcripts: Sequence[Any],
    *,
    method: Method = "both",
    form: Form = "full",
    classes: int = CLASSES,
    variances: bool = True,
    relevance: float = RELEVANCE,
    speakers: Sequence[Any] | None = None,
    backend: BackendChoice = None,
    lexicon: Lexicon | PathName | None = None,
    add_lexicon: Lexicon | PathName | None = None,
    guess: Guessing = None,
    language: str | None = None,
) -> Recognizer:
    """Move a model's Gaussians towards some sequences with transcripts, all of them together.

    Args:
        model: a trained recogniser.
        features: arrays `[frame, dim]`.
        transcripts: for each array, a list of words or a string of them.
        method: "mllr", which moves every Gaussian; "map", which moves those that were heard; or "both".
        form: of MLLR's matrices, as in `Adaptation`.
        classes: the leaves for speech in MLLR's regression tree.
        variances: whether MLLR scales the variances too.
        relevance: in MAP, the frames that an old mean is worth. A variance is worth 10 times as many, and a
            state's weights 3 times.
        speakers: for a model with VTLN or SAT. By default all sequences are one speaker's.
        backend: "cpu" or "dense", for the alignments. By default it is the one that suits the device.
        lexicon: for these transcripts, in place of the model's. It may be a file's path.
        add_lexicon: more pronunciations, which the new model keeps. It may be a file's path.
        guess: as in `prepare_text`, for words that the lexicon lacks.
        language: as in `prepare_text`. With it or `guess`, the transcripts are text as people type it, and
            their letter case and punctuation do not matter. Otherwise they are labels.

    Returns:
        The adapted model.

    Raises:
        JhmmError: if the model's scores are not its Gaussians', an option does not apply to the method, or
            too many sequences cannot be aligned.
    """
    names = ["the speaker"] * len(features) if speakers is None else speakers
    utterances, left_out = from_arrays(features, transcripts, speakers=names)
    mllr, typed = Adaptation("mllr", form, classes, variances), [u.words for u in utterances]
    model, text = with_text(model, typed, lexicon, add_lexicon, guess, language, not (guess or language))
    utterances = [
        dataclasses.replace(utterance, words=tuple(words))
        for utterance, words in zip(utterances, text.transcripts, strict=True)
    ]
    loaded = utterances, left_out
    return adapt_to(model, text.lexicon, loaded, method, mllr, relevance, choose_backend(backend))[0]


def with_text(
    model: Recognizer,
    transcripts: Sequence[Sequence[str] | Entry],
    lexicon: Lexicon | PathName | None,
    add_lexicon: Lexicon | PathName | None,
    guess: Guessing,
    language: str | None,
    verbatim: bool = False,
    encoding: str | None = None,
) -> tuple[Recognizer, PreparedText]:
    """The model with the pronunciations that it is to keep, and the transcripts ready to align."""
    more = fitting_lexicon(add_lexicon, model, encoding) if add_lexicon else None
    text = prepare_text(
        model,
        transcripts,
        lexicon=lexicon,
        add_lexicon=more,
        guess=guess,
        language=language,
        verbatim=verbatim,
        encoding=encoding,
    )
    return dataclasses.replace(model, lexicon=merged(model.lexicon, more)) if more else model, text


def adapt_to(
    model: Recognizer,
    lexicon: Lexicon,
    loaded: tuple[list[Utterance], LeftOut],
    method: Method,
    mllr: Adaptation,
    relevance: float,
    backend: Backend,
) -> tuple[Recognizer, LeftOut]:
    """It warns of what is left out, in loading too, and stops if that is too much."""
    model.acoustic.require_gaussian(
        "Adaptation by MLLR or MAP", "Adapt the model that has only the Gaussians."
    )
    require_choice("method", method, "mllr", "map", "both")
    require_positive("relevance", relevance, most=LARGEST_COUNT)
    require(
        method != "mllr" or relevance == RELEVANCE, "The relevance is MAP's. Leave it out, or ask for MAP."
    )
    require(
        method != "map" or mllr == Adaptation("mllr", classes=CLASSES),
        "The form, the classes and the variances are MLLR's. Leave them out, or ask for MLLR.",
    )
    tally = Tally(sum(map(len, loaded)), MOST_LOST)
    utterances, acoustic = tally.accept(loaded), model.acoustic
    heard = by_transcripts(model, checked(model, utterances), lexicon=lexicon, backend=backend).utterances

    def aligned() -> tuple[list[Utterance], list[Supervision]]:
        kept = [utterance for utterance in heard if utterance.id not in tally.left_out]
        alignable = tally.accept(usable(kept, lexicon, acoustic, garbage=True))
        found = tally.accept(align_usable(acoustic, lexicon, alignable, backend, confidences=True))
        found = tally.accept(without_foreign(found))
        kept = [utterance for utterance in kept if utterance.id in found]
        return kept, [Supervision.of_path(found[utterance.id].pdfs, utterance.weight) for utterance in kept]

    if method != "map":
        kept, found = aligned()
        everyone, silent = {"this corpus": list(range(len(kept)))}, silent_pdfs(acoustic, lexicon)
        [transform] = mllr_of(acoustic.mixtures, kept, found, silent, everyone, mllr).values()
        acoustic = acoustic.with_mixtures(transform(acoustic.mixtures)) if transform else acoustic
    if method != "mllr":
        kept, found = aligned()
        update = MAP(acoustic.mixtures, relevance, 10 * relevance, 3 * relevance)
        acoustic = refitted(update, acoustic, found, kept)
    return with_likelihood_change(model, dataclasses.replace(model, acoustic=acoustic)), tally.left_out
