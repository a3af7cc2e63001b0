"""Train on arrays, or on a corpus."""

import contextlib
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import optax

from jhmm.criteria.criterion import Criterion
from jhmm.criteria.ml import ML
from jhmm.data.corpus import Entry
from jhmm.data.front_end import FrontEnd
from jhmm.data.rejections import MOST_LOST, Rejections
from jhmm.data.utterances import Utterance, from_arrays, labels, load_utterances, usual_rate
from jhmm.errors import require
from jhmm.graphs.builders import require_searchable
from jhmm.graphs.lexicon import Lexicon
from jhmm.graphs.ngram import NGram
from jhmm.reporting import log, show_progress
from jhmm.search.recognition import checked
from jhmm.search.recognizer import Recognizer, Units
from jhmm.search.references import usable
from jhmm.training.holdout import hold_out
from jhmm.training.recipe import Recipe, new_model, train
from jhmm.training.start import SILENCE, States, Topologies, choose_units, implied_lexicon
from jhmm.updates.update import Update

Pronunciations = Mapping[str, Sequence[str | Sequence[str]]]


def fit(
    features: Sequence[Any],
    transcripts: Sequence[Any],
    *,
    init: Recognizer | None = None,
    criterion: Criterion | None = None,
    update: Update | optax.GradientTransformation | None = None,
    iterations: int | None = None,
    states: States | None = None,
    gaussians: float | None = None,
    topology: Topologies | None = None,
    lexicon: Lexicon | Pronunciations | None = None,
    silence: bool = False,
    language_model: NGram | None = None,
    dev: tuple[Sequence[Any], Sequence[Any]] | None = None,
    seed: int = 0,
    verbose: bool = False,
) -> Recognizer:
    """Train on arrays `[frame, dim]` of any lengths, each with a sequence of labels.

    Args:
        features: one array for each sequence.
        transcripts: for each sequence, a list of strings or integers, a string of words, or one integer.
        init: the model to go on from. Without it, ML training from a flat start comes first.
        criterion: what to maximise; `ML()` by default.
        update: `EM`, `EBW` or any optax optimiser. By default, the one that suits the criterion.
        iterations: passes over the data with that criterion.
        states: for each unit; one number, or a mapping from units.
        gaussians: for each state, on average. By default it follows the amount of data.
        topology: "left-to-right", "skip", "ergodic", a `Topology`, or a mapping from units to them.
        lexicon: the units of each label. Without it, each label is a unit.
        silence: whether a silence unit may come before, between and after the labels.
        language_model: the one to tune and decode with, in place of a bigram of the transcripts.
        dev: features and transcripts on which to choose the iteration and the search weights.
            Without them, the last iteration is kept and the weights are tuned on training data.
        seed: for mixture splitting and the order of batches.
        verbose: whether to show progress.
    """
    recipe = Recipe(
        ML() if criterion is None else criterion, update, iterations, gaussians, states, topology, seed
    )
    require(isinstance(init, Recognizer | None), "init must be a model that jhmm.fit or jhmm.load returned.")
    require(dev is None or len(dev) == 2, "dev must be a pair: (features, transcripts).")
    with show_progress() if verbose else contextlib.nullcontext():
        rejections = Rejections(len(features), MOST_LOST)
        utterances = from_arrays(features, transcripts, rejections)
        rejections.settle()
        model, utterances = _start(
            recipe,
            init,
            utterances,
            rejections,
            None if lexicon else "words",
            lexicon,
            silence,
            language_model,
        )
        if init is None:
            integers = all(isinstance(label, int) for text in transcripts for label in labels(text))
            model = dataclasses.replace(model, integer_labels=integers)
        held: list[Utterance] = []
        if dev is not None:
            lost = Rejections(len(dev[0]), MOST_LOST)
            model, held = _admit(model, from_arrays(*dev, lost, "dev"), lost)
        return train(recipe, model, utterances, held, rejections, trained=init is not None)


def fit_corpus(
    recipe: Recipe,
    corpus: Sequence[Entry],
    *,
    init: Recognizer | None = None,
    units: Units | None = None,
    lexicon: Pronunciations | None = None,
    language_model: NGram | None = None,
    dev: Sequence[Entry] | None = None,
) -> Recognizer:
    """Train on recordings. Without `dev`, some of the speakers are held out."""
    if init:
        recipe.check_continues()
    front_end = init.require_front_end() if init else FrontEnd(usual_rate(corpus))
    rejections = Rejections(len(corpus), MOST_LOST)
    utterances = load_utterances(corpus, front_end, rejections)
    rejections.settle()
    model, utterances = _start(recipe, init, utterances, rejections, units, lexicon, not init, language_model)
    if dev is None:
        utterances, held = hold_out(utterances, model.lexicon)
    else:
        lost = Rejections(len(dev), MOST_LOST)
        model, held = _admit(model, load_utterances(dev, front_end, lost), lost)
    model = dataclasses.replace(model, front_end=front_end)
    return train(recipe, model, utterances, held, rejections, trained=init is not None)


def _start(
    recipe: Recipe,
    init: Recognizer | None,
    utterances: list[Utterance],
    rejections: Rejections,
    units: Units | None,
    lexicon: Lexicon | Pronunciations | None,
    silence: bool,
    language_model: NGram | None,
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
        model = dataclasses.replace(init, lexicon=lexicon or init.lexicon)
        model, utterances = _admit(model, utterances, rejections)
    else:
        texts = [utterance.words for utterance in utterances]
        require(any(texts), "Every transcript is empty. Add their words.")
        if not (units or lexicon):
            units = choose_units(texts)
            log.info("There is no lexicon, so the units are %s.", units)
        lexicon = lexicon or implied_lexicon(units or "phones", texts, pause)
        model, utterances = new_model(recipe, lexicon, units or "phones", utterances, rejections)
    if language_model:
        lexicon = model.lexicon_for(language_model.words)
        require_searchable(lexicon, language_model)
        model = dataclasses.replace(model, lexicon=lexicon, word_lm=language_model, lm_from_text=False)
    return model, utterances


def _admit(
    model: Recognizer, utterances: list[Utterance], rejections: Rejections
) -> tuple[Recognizer, list[Utterance]]:
    """The utterances that an existing model can take. A grapheme model learns to spell their words."""
    lexicon = model.lexicon_for(word for utterance in utterances for word in utterance.words)
    utterances = usable(checked(model, utterances), lexicon, model.acoustic, rejections)
    rejections.settle()
    return dataclasses.replace(model, lexicon=lexicon), utterances
