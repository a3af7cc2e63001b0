"""One stage of training: iterations of a criterion, or the tuning of the search weights."""

import dataclasses
from collections.abc import Sequence

from jhmm.data.rejections import MOST_LOST, Rejections
from jhmm.data.shares import pooled, sampled
from jhmm.data.utterances import Utterance, sample
from jhmm.graphs.builders import Loop, UnitLoop, WordLoop
from jhmm.reporting import log
from jhmm.search.passages import in_sentences
from jhmm.search.recognizer import Recognizer
from jhmm.search.segmentation import SegmentSet, segment_batches, segmented
from jhmm.search.tuning import DevSet
from jhmm.training.batching import Batcher
from jhmm.training.journal import remembered_model, scratch
from jhmm.training.loop import Stage
from jhmm.training.recipe import Recipe
from jhmm.training.rivals import has_unit_loop, main_loop
from jhmm.updates.gradient import Descent

REFINING_ITERATIONS = 8
TUNING_FRAMES = 30_000  # of the training data, when there is no development data


def run_stage(
    recipe: Recipe,
    model: Recognizer,
    utterances: Sequence[Utterance],
    dev: Sequence[Utterance],
    rejections: Rejections,
    sizes: Sequence[int] = (),
) -> Recognizer:
    """Grow through `sizes`, or without them refine. Parameters that train in sequence get a run each."""
    return remembered_model(
        recipe.name, lambda: _run_stage(recipe, model, utterances, dev, rejections, sizes)
    )


def _run_stage(
    recipe: Recipe,
    model: Recognizer,
    utterances: Sequence[Utterance],
    dev: Sequence[Utterance],
    rejections: Rejections,
    sizes: Sequence[int],
) -> Recognizer:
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
    rivals = dataclasses.replace(recipe.rivals, folder=recipe.lattices or scratch("lattices"))
    batcher = Batcher(criterion, model, utterances, rejections, rivals, recipe.lookahead)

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
            acoustic, lines = stage.grow(model.acoustic, sizes, fixed_sizes(recipe, model), recipe.sharing)
        else:
            acoustic, lines = stage.refine(
                model.acoustic, recipe.iterations or REFINING_ITERATIONS, recipe.keep
            )
        model = dataclasses.replace(model, acoustic=acoustic, log=(*model.log, *lines)).with_weights(
            loop, stage.weights
        )
    return model


def fixed_sizes(recipe: Recipe, model: Recognizer) -> dict[int, int]:
    if not (recipe.silence_gaussians and model.lexicon.silence):
        return {}
    own = model.acoustic.tying.pdfs(model.acoustic.units.index(model.lexicon.silence))
    return dict.fromkeys(own, recipe.silence_gaussians)


def tune(model: Recognizer, utterances: Sequence[Utterance], dev: Sequence[Utterance]) -> Recognizer:
    """Choose the search weights, for words and for units."""
    loops: dict[str, Loop] = {"words": WordLoop(model.lexicon, model.word_lm)}
    if has_unit_loop(model):
        loops[model.units] = UnitLoop(model.lexicon, model.unit_lm)
    some = dev or pooled(
        in_sentences(model, sampled(utterances, TUNING_FRAMES), Rejections(len(utterances) + 1))
    )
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
