"""Iterations that search each utterance anew, by any criterion."""

import dataclasses
from collections.abc import Sequence

from jhmm.alignment.segments import in_sentences
from jhmm.backends.backend import Backend
from jhmm.corpus.rejections import MOST_LOST, Tally
from jhmm.features.batches import COMPILE_CELLS
from jhmm.features.utterances import Utterance
from jhmm.graphs.builders import Loop, WordLoop
from jhmm.recognition.segmentation import SegmentSet, fill_segments, segment_batches, segmented
from jhmm.recognition.tuning import DevSet
from jhmm.recognizer import Recognizer
from jhmm.training.data import TrainingData
from jhmm.training.passes.batching import Batcher
from jhmm.training.passes.competitors import main_loop
from jhmm.training.passes.loop import Iterations
from jhmm.training.recipe import Recipe
from jhmm.training.runtime import Session
from jhmm.training.sizes import fixed_sizes
from jhmm.updates.ebw import EBW
from jhmm.updates.gradient import Descent

REFINING_ITERATIONS = 8


def iterate(
    recipe: Recipe,
    model: Recognizer,
    utterances: Sequence[Utterance],
    dev: Sequence[Utterance],
    data: TrainingData,
    session: Session,
    sizes: Sequence[int] = (),
    worth: float = COMPILE_CELLS,
) -> Recognizer:
    """Grow through `sizes`, or without them refine. Parameters that train in sequence get a run each.

    A shape of batches must save `worth` cells in a pass to be compiled.
    """
    return session.checkpoints.model(
        recipe.criterion_name,
        model,
        lambda: _iterate(recipe, model, utterances, dev, data, session, sizes, worth),
    )


def measured_on(recipe: Recipe, model: Recognizer, session: Session) -> Loop:
    """The loop whose errors choose an iteration. Checkpoints of version 1 have those of the main loop."""
    if session.checkpoints.version == 1:
        return main_loop(model)
    return recipe.competition.measured_on(recipe.criterion, model)


def segmented_dev(model: Recognizer, dev: Sequence[Utterance], backend: Backend) -> list[Utterance]:
    """Development data with its segments. What it loses does not count against the training data."""
    tally = Tally(len(dev), MOST_LOST)
    pieces = tally.accept(in_sentences(model, dev, backend))
    return fill_segments(model, tally.accept(segmented(model, pieces, backend)))


def _iterate(
    recipe: Recipe,
    model: Recognizer,
    utterances: Sequence[Utterance],
    dev: Sequence[Utterance],
    data: TrainingData,
    session: Session,
    sizes: Sequence[int],
    worth: float,
) -> Recognizer:
    criterion, rule = recipe.criterion, recipe.rule
    loop = main_loop(model) if sizes else measured_on(recipe, model, session)
    measure: DevSet | SegmentSet | None = None
    tokens: str = "words" if isinstance(loop, WordLoop) else model.units
    if criterion.rivals_needed == "units":
        tokens = "segments"
        if dev:
            held = segmented_dev(model, dev, session.backend)
            measure = SegmentSet(segment_batches(model.acoustic, held, session.backend))
    elif dev:
        measure = DevSet(model.acoustic, loop, dev, session.backend)
    competition = dataclasses.replace(
        recipe.competition, folder=recipe.lattices or session.checkpoints.scratch("lattices")
    )
    batcher = Batcher(
        criterion,
        model,
        utterances,
        competition,
        recipe.lookahead,
        session.hosts,
        worth,
        session.backend,
        trained=not sizes and session.checkpoints.version > 1,  # An older run ends as it began.
        folds=int(rule.folds) if isinstance(rule, EBW) else 1,
    )
    pieces = data.tally.accept(batcher.cut())
    if batcher.on_segments:
        pieces = data.remaining(pieces)
    else:  # From here on, each piece may be left out by itself.
        data.tally.total += max(len(pieces) - len(utterances), 0)
    for left_out in batcher.align(pieces):
        data.tally.settle(left_out)
    data.tally.settle(batcher.pack())

    rules = {recipe.criterion_name: rule}
    if isinstance(rule, Descent) and rule.sequential:
        rules = {
            f"{recipe.criterion_name} ({n})": dataclasses.replace(rule, parameters=(n,))
            for n in rule.parameters
        }
    for name, rule in rules.items():
        steps = Iterations(
            name=name,
            criterion=criterion,
            rule=rule,
            batcher=batcher,
            data=data,
            dev=measure,
            dev_tokens=tokens,
            weights=model.weights_for(loop),
            seed=recipe.seed,
            session=session,
            report=lambda line, acoustic, model=model: session.progress.iteration(line, model, acoustic),  # type: ignore[misc]
        )
        if sizes:
            acoustic, lines = steps.grow(model.acoustic, sizes, fixed_sizes(recipe, model), recipe.sharing)
        else:
            acoustic, lines = steps.refine(
                model.acoustic, recipe.iterations or REFINING_ITERATIONS, recipe.keep
            )
        model = dataclasses.replace(model, acoustic=acoustic, log=(*model.log, *lines)).with_weights(
            loop, steps.weights
        )
    return model
