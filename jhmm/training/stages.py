"""From utterances to a trained model: which stages run, and in what order."""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence

import numpy as np

from jhmm.criteria.ml_segment import SegmentML
from jhmm.data.rejections import MOST_LOST, Rejections
from jhmm.data.utterances import Utterance, sample
from jhmm.errors import require
from jhmm.graphs.builders import Loop, UnitLoop, WordLoop
from jhmm.graphs.lexicon import Lexicon
from jhmm.graphs.ngram import NGram
from jhmm.model.markov_graphs import prune_transitions, unfold_mixtures
from jhmm.reporting import log
from jhmm.search.decoder import make_decoder
from jhmm.search.passages import in_sentences
from jhmm.search.recognizer import Recognizer, Units
from jhmm.search.references import usable
from jhmm.search.segmentation import SegmentSet, segment_batches, segmented
from jhmm.search.speakers import by_first_pass, by_transcripts, projected
from jhmm.search.tuning import DevSet
from jhmm.training.batching import Batcher
from jhmm.training.contexts import check_contexts, learn_from_alignments
from jhmm.training.feature_spaces import Space, with_first_pass
from jhmm.training.loop import Stage
from jhmm.training.recipe import Recipe
from jhmm.training.rivals import main_loop
from jhmm.training.seeding import seed_model
from jhmm.training.start import choose_topologies, flat_start, warn_of_unseen_units, with_language_models
from jhmm.training.word_models import divide_words, stretched
from jhmm.updates.gradient import Descent
from jhmm.updates.map import MAP

GROWING_ITERATIONS = 30
TIED_ITERATIONS, MAP_ITERATIONS = 15, 3  # of tied states whose mixtures grow, or are adapted
MONOPHONE_GAUSSIANS, ALIGNING_GAUSSIANS = 16, 4  # in the average state at most, before either
TIED_FRAMES = 150  # for each Gaussian, if they grow and their number is not given
ALIGNING_ITERATIONS = 20  # of the model whose alignments the first transforms are learnt from
TRANSFORM_ITERATIONS, TRANSFORM_ROUNDS = 24, 4  # of EM in new features, and of learning the transforms
REFINING_ITERATIONS = 8
GRAPH_ITERATIONS = 4  # of EM on stochastic Markov graphs, before pruning and again after it
WEAK_ARC = 0.01  # Less likely arcs of a stochastic Markov graph are pruned.
ROUGH_ITERATIONS = 10  # of single Gaussians that serve only to align
ENOUGH_SHORT = 30_000  # frames of short utterances, from which to start on long recordings
TUNING_FRAMES = 30_000  # of the training data, when there is no development data


def new_model(
    recipe: Recipe, lexicon: Lexicon, units: Units, utterances: Sequence[Utterance], rejections: Rejections
) -> tuple[Recognizer, list[Utterance]]:
    """An untrained model, and the utterances that it can be trained on."""
    require(
        lexicon.silence or recipe.silence_states is recipe.silence_gaussians is None,
        "There is no silence unit to give states or Gaussians. Add silence=True.",
    )
    topologies = choose_topologies(
        lexicon, units, utterances, recipe.states, recipe.topology, recipe.silence_states
    )
    acoustic = flat_start(topologies, lexicon.silence, utterances, recipe.seed)
    utterances = usable(utterances, lexicon, acoustic, rejections)
    rejections.settle()
    nothing = NGram.estimate([[]])
    return Recognizer(acoustic, lexicon, nothing, nothing, units=units), utterances


def seeded(model: Recognizer, utterances: Sequence[Utterance], rejections: Rejections) -> Recognizer:
    """From a flat start, a model that can follow the long recordings' transcripts."""
    short = [utterance for utterance in utterances if not utterance.long]
    if len(short) == len(utterances):
        return model
    if sum(len(utterance.features) for utterance in short) < ENOUGH_SHORT:
        return dataclasses.replace(model, acoustic=seed_model(model.acoustic, model.lexicon, utterances))
    log.info("Training a first model on the %d short utterances.", len(short))
    return dataclasses.replace(model, acoustic=_rough(Recipe(), model, short, rejections).acoustic)


def _rough(
    recipe: Recipe, model: Recognizer, utterances: Sequence[Utterance], rejections: Rejections
) -> Recognizer:
    sizes = [model.acoustic.mixtures.num_pdfs] * ROUGH_ITERATIONS
    return run_stage(recipe, with_language_models(model, utterances), utterances, [], rejections, sizes)


def with_word_models(
    recipe: Recipe,
    model: Recognizer,
    utterances: Sequence[Utterance],
    genders: Mapping[str, str],
    rejections: Rejections,
) -> tuple[Recognizer, list[Utterance]]:
    """From an untrained model of whole words: one with several models for each, and transcripts in those."""
    assert recipe.word_models
    log.info("Training one model for each word, to sort its examples.")
    model = seeded(model, utterances, rejections)
    first = _rough(Recipe(lookahead=recipe.lookahead), model, utterances, rejections)
    divided, lexicon, states = divide_words(recipe.word_models, first, utterances, genders, rejections)
    if lexicon.silence:
        states[lexicon.silence] = first.acoustic.topology(lexicon.silence).num_states
    topologies = choose_topologies(lexicon, "words", divided, states, recipe.topology)
    acoustic = stretched(first.acoustic, topologies, {units[0]: word for word, units in lexicon.entries})
    return dataclasses.replace(model, acoustic=acoustic, lexicon=lexicon), divided


def train(
    recipe: Recipe,
    model: Recognizer,
    utterances: Sequence[Utterance],
    dev: Sequence[Utterance],
    rejections: Rejections,
    *,
    trained: bool,
    genders: Mapping[str, str] | None = None,
) -> Recognizer:
    """Run the recipe on usable utterances. A model that is not yet `trained` gets ML training first."""
    require(any(utterance.words for utterance in utterances), "Every transcript is empty. Add their words.")
    check_contexts(recipe, model)
    require(model.front_end or not recipe.vtln, "VTLN needs a model of recordings. Use jhmm train --vtln.")
    warn_of_unseen_units(model.lexicon, utterances)
    growing = utterances
    if recipe.word_models:
        model, growing = with_word_models(recipe, model, utterances, genders or {}, rejections)
    elif not trained:
        model = seeded(model, utterances, rejections)
    model = with_language_models(model, utterances)
    frames, pdfs = sum(len(u.features) for u in utterances), model.acoustic.mixtures.num_pdfs
    log.info("Training %d states on %d utterances, %d frames.", pdfs, len(utterances), frames)
    ml, before, given = recipe.plain_ml, len(model.log), utterances
    sat = recipe.sat or model.transforms.sat is not None
    if model.transforms.names:
        growing = utterances = by_transcripts(model, given, lookahead=recipe.lookahead).utterances
    if recipe.adds_to(model.transforms):
        if not recipe.ties and (tying := model.acoustic.tying).trees:
            ml = dataclasses.replace(ml, context=tying.context, tied_states=tying.num_pdfs)  # type: ignore[arg-type]
        if not trained:
            first = dataclasses.replace(
                ml, iterations=ALIGNING_ITERATIONS, gaussians=None, silence_gaussians=None
            )
            model = _grow(
                first,
                model,
                growing,
                [],
                rejections,
                _monophone_size(model, frames, ALIGNING_GAUSSIANS),
                False,
            )
        ml = dataclasses.replace(ml, word_models=None)
        model, utterances = _transform(ml, model, given, utterances, rejections)
        model = _tie(ml, model, utterances, utterances, rejections, True) if ml.ties else model
    elif recipe.ties:
        model = _tie(ml, model, growing, utterances, rejections, trained)
    else:
        watched = [] if model.transforms.names else dev
        model = _grow(ml, model, growing, watched, rejections, 0 if trained else _usual_size(frames), trained)
    if recipe.learns_pronunciations and not ml.ties:
        model = learn_from_alignments(recipe, model, utterances)
    grew = len(model.log) > before
    if sat and grew:
        model = with_first_pass(model, projected(model, given), utterances, recipe.lookahead)
    dev = dev and in_sentences(model, _as_decoded(model, dev), Rejections(len(dev) + 1))
    if recipe.markov_graphs:
        model = learn_graphs(ml, model, utterances, dev, rejections, None if grew else ml.iterations)
        model = (
            with_first_pass(model, projected(model, given), utterances, recipe.lookahead) if sat else model
        )
    if not (recipe.can_grow and (grew or recipe.markov_graphs)):
        model = run_stage(recipe, model, utterances, dev, rejections)
    return _tune(model, utterances, dev)


def _as_decoded(model: Recognizer, dev: Sequence[Utterance]) -> Sequence[Utterance]:
    """Development data is adapted to a first pass, as test data will be."""
    loop = main_loop(model)
    decoder = functools.partial(make_decoder, model.acoustic, loop)
    return by_first_pass(model, dev, None, decoder, model.weights_for(loop)).utterances


def _transform(
    recipe: Recipe,
    model: Recognizer,
    given: Sequence[Utterance],
    heard: Sequence[Utterance],
    rejections: Rejections,
) -> tuple[Recognizer, Sequence[Utterance]]:
    """Monophones in new features, and the utterances in those. Transforms improve as mixtures grow."""
    frames, space = sum(len(u.features) for u in given), Space.start(recipe, model, given, heard)
    pdfs, present = space.model.acoustic.mixtures.num_pdfs, model.acoustic.mixtures.num_gaussians
    size = round((recipe.gaussians or 0) * pdfs) or max(_usual_size(frames), present)
    iterations = recipe.iterations or TRANSFORM_ITERATIONS
    if recipe.ties:
        most = MONOPHONE_GAUSSIANS if recipe.adapts_mixtures else ALIGNING_GAUSSIANS
        size, iterations = _monophone_size(space.model, frames, most), TRANSFORM_ITERATIONS
        recipe = dataclasses.replace(recipe, silence_gaussians=None)
    size = max(size, pdfs) + sum(own - 1 for own in _fixed_sizes(recipe, space.model).values())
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


def _monophone_size(model: Recognizer, frames: int, most: int) -> int:
    return min(_usual_size(frames), most * model.acoustic.mixtures.num_pdfs)


def _tie(
    recipe: Recipe,
    model: Recognizer,
    growing: Sequence[Utterance],
    utterances: Sequence[Utterance],
    rejections: Rejections,
    trained: bool,
) -> Recognizer:
    """Mixtures that grow anew in each tied state learn the training speakers. So by default the monophones'
    mixtures are adapted to each context instead."""
    mixtures, frames = model.acoustic.mixtures, sum(len(u.features) for u in utterances)
    adapts = recipe.adapts_mixtures
    size = _monophone_size(model, frames, MONOPHONE_GAUSSIANS if adapts else ALIGNING_GAUSSIANS)
    if not trained or (adapts and not model.acoustic.tying.trees and 1.5 * mixtures.num_gaussians < size):
        iterations = TIED_ITERATIONS if trained else None
        first = dataclasses.replace(recipe, iterations=iterations, gaussians=None, silence_gaussians=None)
        model = _grow(first, model, growing, [], rejections, size, trained)
    model = learn_from_alignments(recipe, model, utterances)
    mixtures, iterations = (
        model.acoustic.mixtures,
        recipe.iterations or (MAP_ITERATIONS if adapts else TIED_ITERATIONS),
    )
    update = MAP(mixtures.with_slots()) if adapts else recipe.update
    recipe = dataclasses.replace(recipe, update=update, iterations=iterations, word_models=None)
    return _grow(recipe, model, utterances, [], rejections, 1 if adapts else frames // TIED_FRAMES + 1, True)


def _usual_size(frames: int) -> int:
    return max(1, round(min(2 * math.sqrt(frames), frames / 100)))


def _grow(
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
    if fixed := _fixed_sizes(recipe, model):  # The other states keep their share.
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


def _fixed_sizes(recipe: Recipe, model: Recognizer) -> dict[int, int]:
    if not (recipe.silence_gaussians and model.lexicon.silence):
        return {}
    own = model.acoustic.tying.pdfs(model.acoustic.units.index(model.lexicon.silence))
    return dict.fromkeys(own, recipe.silence_gaussians)


def _schedule(start: int, end: int, iterations: int, trained: bool) -> list[int]:
    """Let single Gaussians find the alignment, grow geometrically, and let the full model settle."""
    first, last = (0 if trained else iterations // 5), iterations - 1 - iterations // 5
    shares = np.clip((np.arange(iterations) - first) / max(last - first, 1), 0, 1)
    return np.rint(start * (end / start) ** shares).astype(int).tolist()


def run_stage(
    recipe: Recipe,
    model: Recognizer,
    utterances: Sequence[Utterance],
    dev: Sequence[Utterance],
    rejections: Rejections,
    sizes: Sequence[int] = (),
) -> Recognizer:
    """Grow through `sizes`, or without them refine. Parameters that train in sequence get a run each."""
    criterion, rule, loop = recipe.criterion, recipe.rule, main_loop(model)
    measure: DevSet | SegmentSet | None = None
    tokens: str = "words" if isinstance(loop, WordLoop) else model.units
    if criterion.rivals_needed == "units":
        tokens = "segments"
        if dev:
            held = segmented(model, dev, Rejections(len(dev), MOST_LOST))
            measure = SegmentSet(segment_batches(model.acoustic, held))
    elif dev:
        measure = DevSet(model.acoustic, loop, dev)
    batcher = Batcher(criterion, model, utterances, rejections, recipe.rivals, recipe.lookahead)

    rules = {recipe.name: rule}
    if isinstance(rule, Descent) and rule.sequential:
        rules = {f"{recipe.name} ({n})": dataclasses.replace(rule, parameters=(n,)) for n in rule.parameters}
    for name, rule in rules.items():
        stage = Stage(
            name=name,
            criterion=criterion,
            rule=rule,
            batcher=batcher,
            rejections=rejections,
            dev=measure,
            dev_tokens=tokens,
            weights=model.weights_for(loop),
            seed=recipe.seed,
        )
        if sizes:
            acoustic, lines = stage.grow(model.acoustic, sizes, _fixed_sizes(recipe, model), recipe.sharing)
        else:
            acoustic, lines = stage.refine(model.acoustic, recipe.iterations or REFINING_ITERATIONS)
        model = dataclasses.replace(model, acoustic=acoustic, log=(*model.log, *lines)).with_weights(
            loop, stage.weights
        )
    return model


def _tune(model: Recognizer, utterances: Sequence[Utterance], dev: Sequence[Utterance]) -> Recognizer:
    """Choose the search weights, for words and for units."""
    loops: dict[str, Loop] = {"words": WordLoop(model.lexicon, model.word_lm)}
    if model.units != "words":
        loops[model.units] = UnitLoop(model.lexicon, model.unit_lm)
    some = dev or in_sentences(model, sample(utterances, TUNING_FRAMES), Rejections(len(utterances) + 1))
    for tokens, loop in loops.items():
        data = DevSet(model.acoustic, loop, dev or sample(some, TUNING_FRAMES))
        weights, error = data.tune(model.acoustic, model.weights_for(loop))
        model = model.with_weights(loop, weights)
        log.info(
            "For %s: LM weight %g, insertion penalty %g, %.2f%% errors on %s data.",
            *(tokens, weights.lm_weight, weights.insertion_penalty, error),
            "development" if dev else "training",
        )
    return model
