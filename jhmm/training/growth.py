"""The ML stages that change a model's shape: more Gaussians, tied states, new features, learnt graphs."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from jhmm.criteria.ml_segment import SegmentML
from jhmm.data.rejections import MOST_LOST, Rejections
from jhmm.data.shares import total_frames
from jhmm.data.utterances import Utterance
from jhmm.errors import require
from jhmm.graphs.lexicon import Lexicon
from jhmm.model.markov_graphs import prune_transitions, unfold_mixtures
from jhmm.reporting import log
from jhmm.search.recognizer import Recognizer
from jhmm.search.segmentation import segmented
from jhmm.training.contexts import learn_from_alignments
from jhmm.training.feature_spaces import Space
from jhmm.training.recipe import Recipe
from jhmm.training.stages import fixed_sizes, run_stage
from jhmm.updates.map import MAP

GROWING_ITERATIONS = 30
TIED_ITERATIONS, MAP_ITERATIONS = 15, 3  # of tied states whose mixtures grow, or are adapted
MONOPHONE_GAUSSIANS, ALIGNING_GAUSSIANS = 16, 4  # in the average state at most, before either
TIED_FRAMES = 150  # for each Gaussian, if they grow and their number is not given
ALIGNING_ITERATIONS = 20
TRANSFORM_ITERATIONS, TRANSFORM_ROUNDS = 24, 4  # of EM in new features, and of learning the transforms
GRAPH_ITERATIONS = 4  # of EM on stochastic Markov graphs, before pruning and again after it
WEAK_ARC = 0.01  # Less likely arcs of a stochastic Markov graph are pruned.


def grow(
    recipe: Recipe,
    model: Recognizer,
    utterances: Sequence[Utterance],
    dev: Sequence[Utterance],
    rejections: Rejections,
    usual: int,
    trained: bool,
) -> Recognizer:
    """Train by ML up to the recipe's number of Gaussians, or the `usual`. With neither, do nothing."""
    pdfs, present = model.acoustic.mixtures.num_pdfs, model.acoustic.mixtures.num_gaussians
    size = round((recipe.gaussians or 0) * pdfs)
    require(
        not size or size >= present,
        f"The initial model has {present / pdfs:.3g} Gaussians for each state, and cannot shrink.",
    )
    size = size or (usual and max(present, usual))
    if fixed := fixed_sizes(recipe, model):  # The other states keep their share.
        own = np.isin(np.asarray(model.acoustic.mixtures.pdf), list(fixed)).sum()
        others = round(size * (1 - len(fixed) / pdfs)) if size else present - own
        size = max(others + sum(fixed.values()), present)
    if not usual and size <= present:
        return model
    sizes = _schedule(present, size, recipe.iterations or GROWING_ITERATIONS, trained)
    # Only a trained model can cut a long recording into sentences to measure errors on.
    short, lexicon = [u for u in dev if not u.long], model.lexicon
    if recipe.word_models:  # Each example trains the model that it was sorted to.
        sorted_to = Lexicon.whole_words(lexicon.of_units.words, lexicon.silence)
        model, short = dataclasses.replace(model, lexicon=sorted_to), []
    model = dataclasses.replace(
        run_stage(recipe, model, utterances, short, rejections, sizes), lexicon=lexicon
    )
    if recipe.gaussians and (reached := model.acoustic.mixtures.num_gaussians) < size:
        log.warning("The data and the iterations sufficed for %d Gaussians, not %d.", reached, size)
    return model


def tie(
    recipe: Recipe,
    model: Recognizer,
    growing: Sequence[Utterance],
    utterances: Sequence[Utterance],
    rejections: Rejections,
    trained: bool,
) -> Recognizer:
    """Mixtures that grow anew in each tied state learn the training speakers. So by default the monophones'
    mixtures are adapted to each context instead."""
    mixtures, frames = model.acoustic.mixtures, total_frames(utterances)
    adapts = recipe.adapts_mixtures
    size = monophone_size(model, frames, MONOPHONE_GAUSSIANS if adapts else ALIGNING_GAUSSIANS)
    if not trained or (adapts and not model.acoustic.tying.trees and 1.5 * mixtures.num_gaussians < size):
        iterations = TIED_ITERATIONS if trained else None
        first = dataclasses.replace(recipe, iterations=iterations, gaussians=None, silence_gaussians=None)
        model = grow(first, model, growing, [], rejections, size, trained)
    model = learn_from_alignments(recipe, model, utterances)
    mixtures, iterations = (
        model.acoustic.mixtures,
        recipe.iterations or (MAP_ITERATIONS if adapts else TIED_ITERATIONS),
    )
    update = MAP(mixtures.with_slots()) if adapts else recipe.update
    recipe = dataclasses.replace(recipe, update=update, iterations=iterations, word_models=None)
    return grow(recipe, model, utterances, [], rejections, 1 if adapts else frames // TIED_FRAMES + 1, True)


def transform(
    recipe: Recipe,
    model: Recognizer,
    given: Sequence[Utterance],
    heard: Sequence[Utterance],
    rejections: Rejections,
) -> tuple[Recognizer, Sequence[Utterance]]:
    """Monophones in new features, and the utterances in those. Transforms improve as mixtures grow."""
    frames, space = total_frames(given), Space.start(recipe, model, given, heard)
    pdfs, present = space.model.acoustic.mixtures.num_pdfs, model.acoustic.mixtures.num_gaussians
    size = round((recipe.gaussians or 0) * pdfs) or max(usual_size(frames), present)
    iterations = recipe.iterations or TRANSFORM_ITERATIONS
    if recipe.ties:
        most = MONOPHONE_GAUSSIANS if recipe.adapts_mixtures else ALIGNING_GAUSSIANS
        size, iterations = monophone_size(space.model, frames, most), TRANSFORM_ITERATIONS
        recipe = dataclasses.replace(recipe, silence_gaussians=None)
    size = max(size, pdfs) + sum(own - 1 for own in fixed_sizes(recipe, space.model).values())
    schedule = [pdfs, *_schedule(pdfs, size, max(iterations - 1, 1), True)][-iterations:]
    for number, sizes in enumerate(np.array_split(schedule, min(TRANSFORM_ROUNDS, iterations))):
        acoustic = space.model.acoustic  # Spare slots keep one shape through all rounds.
        acoustic = acoustic.with_mixtures(acoustic.mixtures.with_slots(size))
        space.model = dataclasses.replace(space.model, acoustic=acoustic)
        if number:
            space.improve()
        space.model = run_stage(recipe, space.model, space.heard, [], rejections, sizes.tolist())
    space.finish()
    return space.model, space.heard


def learn_graphs(
    recipe: Recipe,
    model: Recognizer,
    utterances: Sequence[Utterance],
    dev: Sequence[Utterance],
    rejections: Rejections,
    iterations: int | None,
) -> Recognizer:
    """Turn each unit into a stochastic Markov graph, within the HMMs' segments. Pruning comes half way.

    Silence stays an HMM. It follows every word, and its network would be most of a transcript's arcs.
    """
    utterances, recipe = (
        segmented(model, utterances, rejections),
        Recipe(SegmentML(), recipe.update, seed=recipe.seed),
    )
    dev = dev and segmented(model, dev, Rejections(len(dev), MOST_LOST))
    acoustic = unfold_mixtures(model.acoustic, [model.lexicon.silence] if model.lexicon.silence else [])
    iterations, size = iterations or 2 * GRAPH_ITERATIONS, acoustic.mixtures.num_gaussians
    for count in (iterations - iterations // 2, iterations // 2):
        model = dataclasses.replace(model, acoustic=acoustic)
        if count:
            arcs, states = len(acoustic.transitions.logits), acoustic.mixtures.num_pdfs
            log.info("Training stochastic Markov graphs of %d states and %d arcs.", states, arcs)
            model = run_stage(recipe, model, utterances, dev, rejections, [size] * count)
        acoustic = prune_transitions(model.acoustic, WEAK_ARC)
    return model


def usual_size(frames: int) -> int:
    return max(1, round(min(2 * math.sqrt(frames), frames / 100)))


def monophone_size(model: Recognizer, frames: int, most: int) -> int:
    return min(usual_size(frames), most * model.acoustic.mixtures.num_pdfs)


def _schedule(start: int, end: int, iterations: int, trained: bool) -> list[int]:
    """Let single Gaussians find the alignment, grow geometrically, and let the full model settle."""
    first, last = (0 if trained else iterations // 5), iterations - 1 - iterations // 5
    shares = np.clip((np.arange(iterations) - first) / max(last - first, 1), 0, 1)
    return np.rint(start * (end / start) ** shares).astype(int).tolist()


def aligning_model(
    recipe: Recipe, model: Recognizer, utterances: Sequence[Utterance], rejections: Rejections
) -> Recognizer:
    """From a flat start, small monophones whose alignments the first transforms are learnt from."""
    recipe = dataclasses.replace(
        recipe, iterations=ALIGNING_ITERATIONS, gaussians=None, silence_gaussians=None
    )
    size = monophone_size(model, total_frames(utterances), ALIGNING_GAUSSIANS)
    return grow(recipe, model, utterances, [], rejections, size, False)
