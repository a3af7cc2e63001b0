"""The stages that keep a model's Gaussians, and train them further."""

import dataclasses

from jhmm.alignment.segments import in_sentences
from jhmm.criteria.ml_segment import SegmentML
from jhmm.criteria.settings import Unset
from jhmm.errors import require
from jhmm.model.markov_graphs import prune_transitions, unfold_mixtures
from jhmm.recognition.segmentation import fill_segments, segmented
from jhmm.recognizer import Recognizer
from jhmm.reporting import log
from jhmm.speakers.ml_gaussians import with_likelihood_change
from jhmm.training.data import TrainingData
from jhmm.training.methods import LATTICE_ITERATIONS, Method, for_lattices
from jhmm.training.recipe import Recipe
from jhmm.training.runtime import Session
from jhmm.training.stages.iterate import REFINING_ITERATIONS, iterate, measured_on, segmented_dev
from jhmm.training.stages.stage import Stage

GRAPH_ITERATIONS = 4  # of EM on stochastic Markov graphs, before pruning and again after it
WEAK_ARC = 0.01  # Less likely arcs of a stochastic Markov graph are pruned.
COMPETITORS = 6  # about how many times as long a pass takes with competing paths


@dataclasses.dataclass(frozen=True)
class Refine(Stage):
    """Train by the recipe's criterion, and keep the iteration that is best on development data."""

    # Iterations, for the plan and the time left, if the model is known before the stage runs.
    _expected: int | None = dataclasses.field(default=None, repr=False, compare=False, kw_only=True)

    @property
    def summary(self) -> str:
        limit = "" if self.recipe.iterations or self._expected else "up to "
        return (
            f"{limit}{self.iterations} iteration{'s' * (self.iterations > 1)} of {self.recipe.criterion_name}"
        )

    @property
    def iterations(self) -> int:
        return self.recipe.iterations or self._expected or REFINING_ITERATIONS

    def seconds(self, frames: int) -> float:
        return super().seconds(frames) * (COMPETITORS if self.recipe.criterion.discriminative else 1)

    def run(self, model: Recognizer, data: TrainingData, session: Session) -> Recognizer:
        recipe = self.recipe
        if session.checkpoints.version > 1:  # An older run ends as it began.
            recipe = with_lattice_defaults(recipe, model)
        require(
            getattr(recipe.rule, "folds", 1) == 1 or recipe.competition.on_lattices(recipe.criterion, model),
            "Folds apply only to training on lattices. Leave them out, or ask for the lattice denominator.",
        )
        if recipe is not self.recipe:
            settings = (" ".join(str(part).split()) for part in (recipe.criterion, recipe.rule))
            log.info("On word lattices: %s, with %s.", *settings)
        dev = data.decoded_dev(model, session.backend, measured_on(recipe, model, session))
        refined = iterate(recipe, model, data.heard, dev, data, session)
        return refined if recipe.criterion.discriminative else with_likelihood_change(model, refined)


def with_lattice_defaults(recipe: Recipe, model: Recognizer) -> Recipe:
    """With the defaults for tied states on word lattices, where those apply."""
    lattices = recipe.competition.on_lattices(recipe.criterion, model) and recipe.competitors != "units"
    method = for_lattices(Method(recipe.criterion, recipe.rule))
    if not (lattices and model.acoustic.tying.trees and method):
        return recipe
    few = LATTICE_ITERATIONS if isinstance(getattr(recipe.rule, "smoothing", None), Unset) else None
    return dataclasses.replace(
        recipe, criterion=method.criterion, update=method.update, iterations=recipe.iterations or few
    )


@dataclasses.dataclass(frozen=True)
class MarkovGraphs(Stage):
    """Turn each unit into a stochastic Markov graph, within the HMMs' segments. Pruning comes half way.

    Silence stays an HMM. It follows every word, and its network would be most of a transcript's arcs.
    """

    @property
    def summary(self) -> str:
        return f"learn a graph of states for each unit, {self.iterations} passes"

    @property
    def iterations(self) -> int:
        return self.recipe.iterations or 2 * GRAPH_ITERATIONS

    def run(self, model: Recognizer, data: TrainingData, session: Session) -> Recognizer:
        recipe = Recipe(SegmentML(), self.recipe.update, seed=self.recipe.seed)
        dev = data.decoded_dev(model, session.backend)
        pieces = data.remaining(data.tally.accept(in_sentences(model, data.heard, session.backend)))
        utterances = fill_segments(model, data.tally.accept(segmented(model, pieces, session.backend)))
        dev = dev and segmented_dev(model, dev, session.backend)
        acoustic = unfold_mixtures(model.acoustic, [model.lexicon.silence] if model.lexicon.silence else [])
        size = acoustic.mixtures.num_gaussians
        for count in (self.iterations - self.iterations // 2, self.iterations // 2):
            model = dataclasses.replace(model, acoustic=acoustic)
            if count:
                arcs, states = len(acoustic.transitions.logits), acoustic.mixtures.num_pdfs
                log.info("Training stochastic Markov graphs of %d states and %d arcs.", states, arcs)
                model = iterate(recipe, model, utterances, dev, data, session, [size] * count)
            acoustic = prune_transitions(model.acoustic, WEAK_ARC)
        data.forget_graphs()
        return model
