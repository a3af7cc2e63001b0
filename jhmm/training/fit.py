"""Train on arrays, or on a corpus."""

import contextlib
import dataclasses
import os
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import optax

from jhmm.adaptation.lda import LDA
from jhmm.criteria.criterion import Criterion
from jhmm.criteria.ml import ML
from jhmm.data import hosts
from jhmm.data.entries import Entry
from jhmm.data.rejections import MOST_LOST, Rejections
from jhmm.data.segmentations import with_frames, with_times
from jhmm.data.shares import fetched, load_shared, shared_out
from jhmm.data.sources import usual_front_end
from jhmm.data.transcripts import respelled
from jhmm.data.utterances import Utterance, from_arrays, labels, with_each
from jhmm.errors import require, some
from jhmm.formats.ctm import ctm_name
from jhmm.formats.interval import Interval
from jhmm.formats.phone_map import read_phone_map
from jhmm.graphs.builders import searchable
from jhmm.graphs.lattice import Lattice
from jhmm.graphs.lexicon import Lexicon
from jhmm.graphs.ngram import NGram
from jhmm.inference.window import LOOKAHEAD
from jhmm.reporting import log, show_progress
from jhmm.search.recognition import checked, relabelled, warn_of_mismatch
from jhmm.search.recognizer import Recognizer, Units
from jhmm.search.references import usable
from jhmm.training.batching import denominator_for
from jhmm.training.course import new_model, train
from jhmm.training.devices import spread_over
from jhmm.training.holdout import hold_out
from jhmm.training.journal import writing_to
from jhmm.training.passes import Rule
from jhmm.training.recipe import Context, Keep, Recipe
from jhmm.training.rivals import Competitors, Denominator, TrainingLM, check_segments
from jhmm.training.start import SILENCE, States, Topologies, choose_units, implied_lexicon
from jhmm.training.word_models import WordModels
from jhmm.updates.splitting import POWER, Sharing

Pronunciations = Mapping[str, Sequence[str | Sequence[str]]]


def fit(
    features: Sequence[Any],
    transcripts: Sequence[Any],
    *,
    init: Recognizer | None = None,
    criterion: Criterion | None = None,
    update: Rule | optax.GradientTransformation | None = None,
    iterations: int | None = None,
    keep: Keep = "best",
    states: States | None = None,
    gaussians: float | None = None,
    topology: Topologies | None = None,
    lexicon: Lexicon | Pronunciations | None = None,
    silence: bool = False,
    language_model: NGram | None = None,
    dev: tuple[Sequence[Any], ...] | None = None,
    competitors: Competitors | None = None,
    segments: Sequence[Any] | None = None,
    phone_map: Mapping[str, str] | str | Path | None = None,
    seed: int = 0,
    verbose: bool = False,
    lookahead: int = LOOKAHEAD,
    word_models: WordModels | None = None,
    genders: Sequence[str] | None = None,
    silence_states: int | None = None,
    silence_gaussians: int | None = None,
    context: Context | None = None,
    tied_states: int | None = None,
    questions: Sequence[Sequence[str]] | None = None,
    sharing: Sharing = POWER,
    pronunciation_probabilities: bool | None = None,
    denominator: Denominator | None = None,
    lattices: Sequence[Lattice] | None = None,
    training_lm: TrainingLM | None = None,
    weights: Sequence[float] | None = None,
    lda_mllt: bool | LDA = False,
    sat: bool = False,
    speakers: Sequence[Any] | None = None,
    devices: int = 1,
    distributed: bool = False,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
) -> Recognizer:
    """Train on arrays `[frame, dim]` of any lengths, each with a sequence of labels.

    Args:
        features: one array for each sequence.
        transcripts: for each sequence, a list of strings or integers, a string of words, or one integer.
        init: the model to go on from. Without it, ML training from a flat start comes first.
        criterion: what to maximise; `ML()` by default.
        update: `EM`, `EBW`, `ConditionalGradient`, `Descent` or any optax optimiser. By default, the
            one that suits the criterion.
        iterations: passes over the data with that criterion.
        keep: which of those iterations: the "best" on `dev`, or the "last".
        states: for each unit; one number, or a mapping from units.
        gaussians: for each state, on average. By default it follows the amount of data.
        topology: "left-to-right", "skip", "ergodic", a `Topology`, or a mapping from units to them.
            "smg" turns the HMMs, new or from `init`, into stochastic Markov graphs.
        lexicon: the units of each label. Without it, each label is a unit.
        silence: whether a silence unit may come before, between and after the labels.
        language_model: the one to tune and decode with, in place of a bigram of the transcripts.
        dev: features, transcripts and perhaps speakers, on which to choose the iteration and the search
            weights. Without them, the last iteration is kept, and training data tunes the weights.
        competitors: "words" or "units": what the competing sentences are made of. By default words,
            if they are few.
        segments: for `SegmentMCE`, each sequence's `(unit, start, end)` in frames. By default the
            starting model aligns them.
        phone_map: new names for units, where "" drops one; or a file of them, "timit" or "broad".
        seed: for mixture splitting and the order of batches.
        verbose: whether to show progress.
        lookahead: the sliding window's, in frames. Sequences of more than 3,000 go through it.
        word_models: several models for each label: by "duration" (short and long), "gender" or "both".
        genders: for those, each sequence's gender, or any other class.
        silence_states: 5 by default.
        silence_gaussians: in each state of silence, in place of its share by occupancy.
        context: "triphone" or "quinphone" ties states by decision trees, after monophones or `init`.
        tied_states: how many in all. By default it follows the amount of data.
        questions: sets of units for the trees to ask about. By default the units are clustered.
        sharing: Gaussians are shared among states by this power of their counts, or by their "log".
        pronunciation_probabilities: whether to learn them from alignments. By default, with a context.
        denominator: competing paths come from an exact "graph" or from a "lattice" for each sequence.
            By default from lattices if the model has contexts and the words are many.
        lattices: one for each sequence, as from `make_lattices`. By default the starting model makes them.
        training_lm: "unigram" or "bigram", for the competing paths. By default words have a unigram.
        weights: how many times each sequence counts.
        lda_mllt: whether to splice the frames, and learn LDA and MLLT. An `LDA` has the options.
        sat: whether to train on features that fMLLR adapts to each speaker.
        speakers: each sequence's. By default each is its own speaker, which leaves fMLLR little to go on.
        devices: how many of this process's devices to spread the batches over.
        distributed: whether the processes that `jax.distributed` has joined share the work. Each makes
            the same call, with all the data.
        out: a directory for checkpoints and then the model. The same call again resumes from them.
        overwrite: whether to replace another run's model or checkpoints there.
    """
    recipe = Recipe(
        ML() if criterion is None else criterion,
        update,
        iterations,
        gaussians,
        states,
        topology,
        seed,
        competitors,
        lookahead=lookahead,
        word_models=word_models,
        silence_states=silence_states,
        silence_gaussians=silence_gaussians,
        context=context,
        tied_states=tied_states,
        questions=questions,
        sharing=sharing,
        pronunciation_probabilities=pronunciation_probabilities,
        denominator=denominator_for(denominator, lattices),
        training_lm=training_lm,
        lda=lda_mllt if isinstance(lda_mllt, LDA) else LDA() if lda_mllt else None,
        sat=sat,
        keep=keep,
    )
    require(
        (genders is not None and len(genders) == len(features)) if recipe.by_gender else genders is None,
        "Word models by gender need genders, one for each sequence. Nothing else takes them.",
    )
    require(isinstance(init, Recognizer | None), "init must be a model that jhmm.fit or jhmm.load returned.")
    require(
        dev is None or len(dev) in (2, 3),
        "dev must be a pair, (features, transcripts), or those and speakers.",
    )
    check_segments(recipe.criterion, segments)
    names = read_phone_map(phone_map).training if isinstance(phone_map, str | Path) else phone_map or {}
    with (
        show_progress() if verbose else contextlib.nullcontext(),
        hosts.together(distributed),
        spread_over(devices),
        writing_to(None if out is None else Path(out), overwrite=overwrite),
    ):
        rejections = Rejections(len(features), MOST_LOST)
        utterances = from_arrays(features, transcripts, rejections, speakers=speakers)
        utterances = with_each(utterances, len(features), weight=weights, lattice=lattices)
        if segments is not None:
            utterances = with_frames(utterances, segments, len(features))
        rejections.settle()
        model, utterances = _start(
            recipe,
            init,
            shared_out(utterances),
            rejections,
            None if lexicon else "words",
            lexicon,
            silence,
            language_model,
            {str(old): str(new) for old, new in names.items()},
        )
        if init is None:
            integers = all(isinstance(label, int) for text in transcripts for label in labels(text))
            model = dataclasses.replace(model, integer_labels=integers)
        held: list[Utterance] = []
        if dev is not None:
            lost = Rejections(len(dev[0]), MOST_LOST)
            model, held = _admit(model, from_arrays(dev[0], dev[1], lost, "dev", *dev[2:]), lost)
        classes = {
            f"features[{index}]": str(own) for index, own in enumerate(() if genders is None else genders)
        }
        return train(recipe, model, utterances, held, rejections, trained=init is not None, genders=classes)


def fit_corpus(
    recipe: Recipe,
    corpus: Sequence[Entry],
    *,
    init: Recognizer | None = None,
    units: Units | None = None,
    lexicon: Lexicon | None = None,
    language_model: NGram | None = None,
    dev: Sequence[Entry] | None = None,
    segmentation: Mapping[str, Sequence[Interval]] | None = None,
    phone_map: Mapping[str, str] | None = None,
    genders: Mapping[str, str] | None = None,
    normalisation: Mapping[str, Any] | None = None,
) -> Recognizer:
    """Train on recordings. Without `dev`, some of the speakers are held out.

    `normalisation` has the fields of `FrontEnd` that are not to be the default.
    """
    if init:
        recipe.check_continues()
    if recipe.by_gender:
        lacking = list(
            dict.fromkeys(entry.speaker for entry in corpus if entry.speaker not in (genders or {}))
        )
        require(
            not lacking,
            f"No gender is given for {some(lacking)}. List the speakers in the corpus's spk2gender.",
        )
    if segmentation:
        check_segments(recipe.criterion, segmentation)
        require(
            any(ctm_name(entry.recording) in segmentation for entry in corpus),
            "The segmentation and the corpus have no recording id in common. Check their ids.",
        )
    front_end = init.corpus_front_end if init else hosts.from_first(lambda: usual_front_end(corpus))
    asked = dataclasses.replace(front_end, **normalisation or {})
    require(
        not init or asked == front_end,
        "The initial model fixes the normalisation and the deltas. Leave those out, or init.",
    )
    front_end = asked if init or asked == front_end else dataclasses.replace(asked, htk_kind="USER")
    require(
        not recipe.vtln or (front_end.deltas and not front_end.external),
        "VTLN needs jhmm's own features of audio, with their deltas. Leave --vtln out.",
    )

    def load(entries: Sequence[Entry], rejections: Rejections) -> list[Utterance]:
        loaded = load_shared(entries, front_end, rejections)
        return with_times(loaded, entries, segmentation, front_end.frame_seconds) if segmentation else loaded

    words = lexicon.words if lexicon else init.labels if init else [*(phone_map or ())]
    rejections = Rejections(len(corpus), MOST_LOST)
    utterances = load(respelled(corpus, words), rejections)
    rejections.settle()
    model, utterances = _start(
        recipe, init, utterances, rejections, units, lexicon, not init, language_model, phone_map or {}
    )
    if dev is None:
        utterances, held = hold_out(utterances, model.lexicon)
    else:
        lost = Rejections(len(dev), MOST_LOST)
        model, held = _admit(model, load(respelled(dev, model.labels), lost), lost)
    model = dataclasses.replace(model, front_end=front_end)
    return train(
        recipe, model, utterances, fetched(held), rejections, trained=init is not None, genders=genders
    )


def _start(
    recipe: Recipe,
    init: Recognizer | None,
    utterances: list[Utterance],
    rejections: Rejections,
    units: Units | None,
    lexicon: Lexicon | Pronunciations | None,
    silence: bool,
    language_model: NGram | None,
    phone_map: Mapping[str, str],
) -> tuple[Recognizer, list[Utterance]]:
    """The model to train, with its lexicon, and the utterances that suit it."""
    pause = init.lexicon.silence if init else SILENCE if silence else None
    if lexicon is not None and not isinstance(lexicon, Lexicon):
        lexicon = Lexicon.from_pronunciations(lexicon)
    if lexicon is not None and lexicon.silence is None:
        lexicon = dataclasses.replace(lexicon, silence=pause)
    if init:
        recipe.check_continues()
        require(pause or not silence, "The initial model has no silence unit. Train a new one with silence.")
        require(
            not phone_map or phone_map == dict(init.phone_map),
            "The initial model fixes the units, and keeps its own phone map. Leave the map out.",
        )
        model = dataclasses.replace(init, lexicon=init.adopt(lexicon) if lexicon else init.lexicon)
        model, utterances = _admit(model, utterances, rejections)
    else:
        texts = [utterance.words for utterance in utterances]
        require(any(texts), "Every transcript is empty. Add their words.")
        if not (units or lexicon):
            units = "words" if phone_map or recipe.word_models else choose_units(texts)
            log.info("There is no lexicon, so the units are %s.", units)
        units = units or "phones"
        require(
            units == "words" or not recipe.word_models,
            "Word models need whole words as units, and no lexicon.",
        )
        if phone_map:
            _check_map(
                phone_map, units, lexicon.units if lexicon else {word for text in texts for word in text}
            )
        if units == "words":  # The labels are the units, as in TIMIT's transcripts.
            utterances = relabelled(utterances, phone_map)
        lexicon = lexicon or implied_lexicon(units, [utterance.words for utterance in utterances], pause)
        model, utterances = new_model(recipe, lexicon.renamed(phone_map), units, utterances, rejections)
        model = dataclasses.replace(model, phone_map=tuple(phone_map.items()))
    if language_model:
        lexicon = model.lexicon_for(language_model.words)
        searchable(lexicon, language_model)
        warn_of_mismatch(lexicon, language_model)
        model = dataclasses.replace(model, lexicon=lexicon, word_lm=language_model, lm_from_text=False)
    return model, utterances


def _check_map(names: Mapping[str, str], units: Units, symbols: Collection[str]) -> None:
    require(units != "graphemes", "A phone map does not apply to graphemes. Leave it out.")
    require(
        not set(names).isdisjoint(symbols),
        f"The phone map lists none of the units, {some(sorted(symbols))}. Check its letter case.",
    )
    twice = [old for old, new in names.items() if names.get(new, new) != new]
    require(not twice, f"The phone map renames {some(twice)} to what it renames again. Give the final names.")


def _admit(
    model: Recognizer, utterances: list[Utterance], rejections: Rejections
) -> tuple[Recognizer, list[Utterance]]:
    """The utterances that an existing model can take. A grapheme model learns to spell their words."""
    lexicon = model.lexicon_for(word for utterance in utterances for word in utterance.words)
    utterances = usable(checked(model, utterances), lexicon, model.acoustic, rejections)
    rejections.settle()
    return dataclasses.replace(model, lexicon=lexicon), utterances
