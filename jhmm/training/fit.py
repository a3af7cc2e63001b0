"""Train on arrays."""

import contextlib
import dataclasses
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import optax

from jhmm.adaptation.lda import LDA
from jhmm.criteria.criterion import Criterion
from jhmm.criteria.ml import ML
from jhmm.data import hosts
from jhmm.data.rejections import MOST_LOST, Rejections
from jhmm.data.segmentations import with_frames
from jhmm.data.shares import shared_out
from jhmm.data.utterances import Utterance, from_arrays, labels, with_each
from jhmm.errors import require
from jhmm.formats.phone_map import read_phone_map
from jhmm.graphs.lattice import Lattice
from jhmm.graphs.lexicon import Lexicon
from jhmm.graphs.ngram import NGram
from jhmm.inference.window import LOOKAHEAD
from jhmm.reporting import show_progress
from jhmm.search.recognizer import Recognizer
from jhmm.training.admission import Pronunciations, admit, starting_model
from jhmm.training.batching import denominator_for
from jhmm.training.course import train
from jhmm.training.devices import spread_over
from jhmm.training.journal import writing_to
from jhmm.training.passes import Rule
from jhmm.training.recipe import Context, Keep, Recipe
from jhmm.training.rivals import Competitors, Denominator, TrainingLM, check_segments
from jhmm.training.start import States, Topologies
from jhmm.training.word_models import WordModels
from jhmm.updates.splitting import POWER, Sharing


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
        model, utterances = starting_model(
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
            model, held = admit(model, from_arrays(dev[0], dev[1], lost, "dev", *dev[2:]), lost)
        classes = {
            f"features[{index}]": str(own) for index, own in enumerate(() if genders is None else genders)
        }
        return train(recipe, model, utterances, held, rejections, trained=init is not None, genders=classes)
