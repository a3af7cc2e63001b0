"""Bring features to a model, and a model to a speaker."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from jhmm.adaptation.affine import FORMS, Affine, Form, supported_form
from jhmm.adaptation.fmllr import estimate_fmllr, fmllr_statistics
from jhmm.adaptation.mllr import ModelTransform, estimate_mllr
from jhmm.adaptation.posteriors import gaussian_moments
from jhmm.adaptation.regression import RegressionTree
from jhmm.alignment.supervision import Judge, Supervision, from_transcripts, gather
from jhmm.alignment.tracing import silent_pdfs
from jhmm.backends.choice import BackendChoice, choose_backend
from jhmm.decoding.beam import BeamDecoder
from jhmm.decoding.decoder import Decoder
from jhmm.decoding.searcher import UtteranceModels
from jhmm.errors import require, require_choice, require_whole, some
from jhmm.features.stored import excerpt
from jhmm.features.utterances import Utterance, by_speaker
from jhmm.graphs.search_settings import Beams, SearchWeights
from jhmm.inference.long_recordings import LOOKAHEAD
from jhmm.language.lexicon import Lexicon
from jhmm.model.acoustic import AcousticModel
from jhmm.model.mixtures import Mixtures
from jhmm.parallel.workers import map_batches
from jhmm.recognizer import Recognizer
from jhmm.reporting import log
from jhmm.speakers.ml_gaussians import ml_gaussians
from jhmm.speakers.warps import MOST_LISTED, least_range, warped

Method = Literal["none", "mllr", "fmllr", "both"]
ROUNDS = 3  # of fMLLR. Each shares the frames among the Gaussians anew.


class Pass(NamedTuple):
    """The limits of a search whose result serves only to adapt."""

    beams: Beams
    frames: float  # of each speaker


ROUGH_PASS = Pass(Beams(10.0, 500, 4.0), 4_000)
SECOND_PASS = Pass(Beams(11.0, 1000, 4.0), 60_000)
ALL_FRAMES = SECOND_PASS._replace(frames=math.inf)  # MLLR's classes gain from any amount.
# More frames of a speaker's transcripts would not improve a transform for aligning.
SENTENCE_FRAMES, RECORDING_FRAMES = 8_000, 60_000


@dataclasses.dataclass(frozen=True)
class Adaptation:
    """How to adapt to each speaker.

    Attributes:
        method: "fmllr" transforms the features, "mllr" the model, and "both" the one and then the other.
            By default a model from speaker-adaptive training gets "both", and any other "none".
            Adapting needs Gaussians, so a model with other emissions always gets "none".
        form: of the matrices: "full", "block" (three on the diagonal) or "diagonal".
        classes: MLLR's regression tree has so many leaves for speech. With 1, the transform is global.
        variances: whether MLLR scales the variances too.
        supervision: the first pass gives its best "path", or the posteriors of its "lattice".
    """

    method: Method | None = None
    form: Form = "full"
    classes: int = 4
    variances: bool = True
    supervision: Literal["path", "lattice"] = "path"

    def __post_init__(self) -> None:
        require_choice("The adaptation method", self.method or "none", "none", "mllr", "fmllr", "both")
        require_choice("The form of a transform", self.form, *FORMS)
        require_choice("supervision", self.supervision, "path", "lattice")
        require_whole("MLLR's classes", self.classes, 1)

    @classmethod
    def of(
        cls, given: "Adaptation | Method | None", model: Recognizer, *, decoding: bool = False
    ) -> "Adaptation":
        """With the method that will be used. MLLR on a SAT model needs fMLLR beneath it."""
        asked = given if isinstance(given, Adaptation) else cls(given)
        usual: Any = (
            {None: "both" if decoding else "fmllr", "mllr": "both"}
            if model.transforms.sat and model.acoustic.is_gaussian
            else {None: "none"}
        )
        method = usual.get(asked.method, asked.method)
        if method != "none":
            model.acoustic.require_gaussian("Adaptation by MLLR or fMLLR", "Leave it out.")
        require(
            method != "none" or asked == cls(asked.method), "Those options need a method. Say how to adapt."
        )
        require(
            method != "fmllr" or (asked.classes, asked.variances) == (cls.classes, cls.variances),
            "Classes and variances are options of MLLR. Ask for it, or leave them out.",
        )
        return dataclasses.replace(asked, method=method)


class Adapted(NamedTuple):
    """What the last pass searches with."""

    acoustic: AcousticModel
    utterances: Sequence[Utterance]
    models: UtteranceModels = None


def projected(model: Recognizer, utterances: Sequence[Utterance]) -> Sequence[Utterance]:
    """Through the transforms that need no search: VTLN, LDA and MLLT."""
    warping, projection = model.transforms.warping, model.transforms.projection
    if warping and utterances:
        utterances = warped(warping, utterances, least_range(model.front_end))
    if projection:
        utterances = [u.through(projection.affine, projection.splice, projection.columns) for u in utterances]
    return utterances


def by_transcripts(
    model: Recognizer,
    utterances: Sequence[Utterance],
    adaptation: Adaptation | Method | None = None,
    lexicon: Lexicon | None = None,
    lookahead: int = LOOKAHEAD,
    *,
    backend: BackendChoice = None,
    warn: bool = True,
    sampled: bool = False,
) -> Adapted:
    """Adapt to what the transcripts say. With `sampled`, only to as much as a transform gains from.

    `warn` is of speakers with too little speech for a transform.
    """
    utterances, adaptation = projected(model, utterances), Adaptation.of(adaptation, model)
    if adaptation.method == "none" or not utterances:
        return Adapted(without_fmllr(model), utterances)
    rows = _sample(utterances, SENTENCE_FRAMES if sampled else math.inf)
    heard = [_opening(utterances[row], RECORDING_FRAMES) if sampled else utterances[row] for row in rows]
    found = from_transcripts(
        model.unadapted, lexicon or model.lexicon, heard, choose_backend(backend), lookahead
    )
    if len(rows) < len(utterances):
        known, nothing = dict(zip(rows, found, strict=True)), Supervision.of_path(np.zeros(0, int))
        found = [known.get(row, nothing) for row in range(len(utterances))]
    return _adapted(model, utterances, found, adaptation, warn=warn)


def _sample(utterances: Sequence[Utterance], frames: float) -> list[int]:
    """The rows of utterances at random, until each speaker has so many frames."""
    rows = list[int]()
    for spoken in by_speaker(utterances).values():
        shuffled = np.random.default_rng(0).permutation(spoken)
        totals = np.cumsum([len(utterances[row].features) for row in shuffled])
        rows += shuffled[: np.sum(totals < frames) + 1].tolist()
    return sorted(rows)


def _opening(utterance: Utterance, frames: int) -> Utterance:
    """It keeps all its words. A long recording's search passes over those that are not said."""
    if len(utterance.features) <= frames:
        return utterance
    return dataclasses.replace(utterance, features=excerpt(utterance.features, 0, frames))


def by_first_pass(
    model: Recognizer,
    utterances: Sequence[Utterance],
    adaptation: Adaptation | Method | None,
    decoder: Callable[[], Decoder | BeamDecoder],
    weights: SearchWeights,
) -> Adapted:
    """Adapt to what a narrow search hears. fMLLR is estimated twice: a rough one helps a second search."""
    utterances, adaptation = projected(model, utterances), Adaptation.of(adaptation, model)
    if adaptation.method == "none" or not utterances:
        return Adapted(without_fmllr(model), utterances)
    listen = functools.partial(_listen, decoder(), weights, adaptation)
    if adaptation.method == "mllr":
        return _adapted(model, utterances, listen(model.unadapted, utterances, ALL_FRAMES), adaptation)
    found = listen(model.unadapted, utterances, ROUGH_PASS)
    rough = _normalised(model, utterances, found, adaptation.form)[0]
    found = listen(model.acoustic, rough, SECOND_PASS if adaptation.method == "fmllr" else ALL_FRAMES)
    return _adapted(model, utterances, found, adaptation, rough)


def without_fmllr(model: Recognizer) -> AcousticModel:
    """The model for features that have had none. Only Gaussians have a second set for those."""
    model.require_acoustic_scores()
    return model.unadapted if model.acoustic.is_gaussian else model.acoustic


def _listen(
    decoder: Decoder | BeamDecoder,
    weights: SearchWeights,
    adaptation: Adaptation,
    model: AcousticModel,
    utterances: Sequence[Utterance],
    limits: Pass,
) -> list[Supervision]:
    """One for each utterance. Those that are not searched have no frames."""
    decoder = decoder.narrowed(limits.beams) if isinstance(decoder, BeamDecoder) else decoder
    found, rows = (
        [Supervision.of_path(np.zeros(0, int))] * len(utterances),
        _sample(utterances, limits.frames),
    )
    if short := [row for row in rows if adaptation.supervision == "lattice" and not utterances[row].long]:
        beam = decoder if isinstance(decoder, BeamDecoder) else BeamDecoder(model, decoder.loop, limits.beams)
        posteriors = beam.posteriors(model, [utterances[row].features for row in short], weights)
        for row, parts in zip(short, posteriors, strict=True):
            found[row] = Supervision._make(parts)
    if rows := sorted(set(rows).difference(short)):
        [paths] = decoder.search(model, [utterances[row].features for row in rows], [weights])
        for row, path in zip(rows, paths, strict=True):
            found[row] = Supervision.of_path(path.pdfs)
    return found


def _normalised(
    model: Recognizer,
    utterances: Sequence[Utterance],
    found: Sequence[Supervision],
    form: Form,
    rough: Sequence[Utterance] = (),
) -> tuple[list[Utterance], dict[str, Form | None]]:
    """Through fMLLR, with each speaker's form. `rough` has them through an earlier estimate, if any."""
    sat, silent = model.transforms.sat, silent_pdfs(model.acoustic, model.lexicon)
    target = sat.adapted if sat else model.acoustic.mixtures
    start, rounds = (target, ROUNDS - 1) if rough else (model.unadapted.mixtures, ROUNDS)
    transforms, forms = speaker_transforms(
        target, utterances, found, silent, start, rough or utterances, form, rounds
    )
    return with_fmllr(utterances, transforms), forms


def _adapted(
    model: Recognizer,
    utterances: Sequence[Utterance],
    found: Sequence[Supervision],
    adaptation: Adaptation,
    rough: Sequence[Utterance] = (),
    *,
    warn: bool = True,
) -> Adapted:
    acoustic, silent = model.acoustic, silent_pdfs(model.acoustic, model.lexicon)
    if adaptation.method != "mllr":
        utterances, forms = _normalised(model, utterances, found, adaptation.form, rough)
        if warn:
            warn_of_fallbacks("fMLLR", forms, adaptation.form)
    if adaptation.method == "fmllr":
        return Adapted(acoustic, utterances)
    speakers = by_speaker(utterances)
    transforms = mllr_of(ml_gaussians(model), utterances, found, silent, speakers, adaptation)

    @functools.lru_cache(8)
    def of_speaker(name: str) -> AcousticModel:
        transform = transforms[name]
        return acoustic.with_mixtures(transform(acoustic.mixtures)) if transform else acoustic

    return Adapted(acoustic, utterances, lambda row: of_speaker(utterances[row].speaker))


def speaker_transforms(
    mixtures: Mixtures,
    utterances: Sequence[Utterance],
    found: Sequence[Supervision],
    silent: np.ndarray,
    start: Mixtures,
    judged: Sequence[Utterance],
    most: Form = "full",
    rounds: int = ROUNDS,
) -> tuple[dict[str, Affine], dict[str, Form | None]]:
    """Each speaker's transform, if there is one, and the form that it got.

    In the first round, `start` shares the frames of `judged` among the Gaussians. Silence does not count.
    """
    judges, speakers = [Judge.of(start), *[Judge.of(mixtures)] * (rounds - 1)], by_speaker(utterances)

    def one(rows: list[int]) -> tuple[Affine | None, int]:
        transform, form, heard = None, None, [judged[row] for row in rows]
        for judge in judges:
            items = (
                (found[row].without(silent), utterance.features, utterances[row].features)
                for row, utterance in zip(rows, heard, strict=True)
            )
            statistics = gather(fmllr_statistics, mixtures, judge, items, threads=False)
            if not (form := statistics and supported_form(statistics, most)):
                return None, -1
            transform = estimate_fmllr(mixtures, statistics, form)[0]
            heard = [utterances[row].through(transform) for row in rows]
        return transform, FORMS.index(form or most)

    results = dict(zip(speakers, map_batches(one, list(speakers.values()), "fMLLR"), strict=True))
    transforms = {name: transform for name, (transform, _) in results.items() if transform}
    return transforms, {
        name: FORMS[form] if transform else None for name, (transform, form) in results.items()
    }


def with_fmllr(utterances: Sequence[Utterance], transforms: Mapping[str, Affine]) -> list[Utterance]:
    return [u.through(transforms[u.speaker]) if u.speaker in transforms else u for u in utterances]


def mllr_of(
    mixtures: Mixtures,
    utterances: Sequence[Utterance],
    found: Sequence[Supervision],
    silent: np.ndarray,
    speakers: dict[str, list[int]],
    adaptation: Adaptation,
) -> dict[str, ModelTransform | None]:
    judge, tree = Judge.of(mixtures), RegressionTree.grow(mixtures, adaptation.classes, silent)

    def one(rows: list[int]) -> tuple[Any, int]:
        items = ((found[row], utterances[row].features, utterances[row].features) for row in rows)
        if not (moments := gather(gaussian_moments, mixtures, judge, items, threads=False)):
            return None, -1
        transform, form = estimate_mllr(
            mixtures, moments, tree, adaptation.form, variances=adaptation.variances
        )
        return (transform.means, transform.scales), FORMS.index(form) if form else -1

    results = dict(zip(speakers, map_batches(one, list(speakers.values()), "MLLR"), strict=True))
    forms = {name: FORMS[form] if form >= 0 else None for name, (_, form) in results.items()}
    warn_of_fallbacks("MLLR", forms, adaptation.form)
    return {name: parts and ModelTransform(tree.gaussians, *parts) for name, (parts, _) in results.items()}


def warn_of_fallbacks(method: str, forms: dict[str, Form | None], wanted: Form) -> None:
    simpler: Iterable[Form | None] = (*FORMS[FORMS.index(wanted) + 1 :], None)
    for form in simpler:
        if names := [name for name, got in forms.items() if got == form]:
            log.warning(
                "Too little speech, or too uniform, for a %s %s transform, so %s is used: %s.",
                *(wanted, method, f"a {form} one" if form else "none", some(names, MOST_LISTED)),
            )
