"""From a recipe to its stages."""

import contextlib
import dataclasses

from jhmm.adaptation.transforms import Transforms
from jhmm.corpus.corpus import Corpus, PathName, as_corpus
from jhmm.criteria.ml import ML
from jhmm.errors import JhmmError
from jhmm.features.front_end import FrontEnd
from jhmm.features.sources import duration
from jhmm.recognizer import Recognizer
from jhmm.reporting import log
from jhmm.training.emission_training import recipe_for
from jhmm.training.recipe import Recipe
from jhmm.training.sizes import wanted_gaussians
from jhmm.training.stages import baum_welch
from jhmm.training.stages.aligned import LdaMllt, Sat, TieStates
from jhmm.training.stages.baum_welch import AdaptToContexts, FirstPass, LearnTransforms, Mixup, Pronunciations
from jhmm.training.stages.flat_start import FlatStart
from jhmm.training.stages.refine import MarkovGraphs, Refine, with_lattice_defaults
from jhmm.training.stages.refit import Refit
from jhmm.training.stages.stage import Stage
from jhmm.training.stages.tune import Tune
from jhmm.updates.em import EM

LARGE = 1_200_000  # frames, from which passes are aligned by default


def plan(
    recipe: Recipe, corpus: Corpus | PathName | int, *, init: Recognizer | None = None, dev: object = None
) -> list[Stage]:
    """The stages that `train` would run. Change the list, and give it to `train` as `stages`.

    Args:
        recipe: what to train.
        corpus: the training data or its number of frames, as the amount decides among the stages.
        init: the model to go on from. If it has an emission module, only gradient steps train it.
        dev: the development data. Without any, speakers are held out, and the last stage adds them.

    Returns:
        The stages, in their order.

    Raises:
        JhmmError: if the recipe has settings that `init` cannot take.
    """
    if init:
        recipe.check_continues()
        recipe = recipe_for(recipe, init)
        if not init.acoustic.is_gaussian:
            if recipe.refit and dev is None:
                log.info("Refit needs Gaussians and is left out, so held-out speakers are not trained on.")
            learning: list[Stage] = [Pronunciations(recipe)] * recipe.learns_pronunciations
            return [*learning, Refine(recipe), Tune(recipe)]
    ml, transforms = recipe.plain_ml, init.transforms if init else Transforms()
    adds, sat = recipe.adds_to(transforms), recipe.sat or transforms.sat is not None
    if init and adds and not recipe.ties and (tying := init.acoustic.tying).trees:
        ml = dataclasses.replace(ml, context=tying.context, tied_states=tying.num_pdfs)  # type: ignore[arg-type]
    aligned = (not init or adds or ml.ties) and _aligns(ml, corpus)
    stages: list[Stage] = [] if init else [FlatStart(ml, shortest=aligned)]
    growing = _aligned(ml, init, sat) if aligned else _baum_welch(ml, init, adds)
    stages += growing
    if not aligned:
        stages += [Pronunciations(recipe)] * (recipe.learns_pronunciations and not ml.ties)
        stages += [FirstPass(recipe)] * bool(sat and growing)
    if recipe.markov_graphs:
        stages += [MarkovGraphs(dataclasses.replace(ml, iterations=None) if growing else ml)]
        stages += [FirstPass(recipe)] * sat
    if not (recipe.can_grow and (growing or recipe.markov_graphs)):
        if aligned and ml.ties and recipe.criterion.discriminative:
            stages.append(Tune(ml))  # The beams that make the lattices count in LM weights.
        known = with_lattice_defaults(recipe, init) if init and not growing else recipe
        stages.append(Refine(recipe, _expected=known.iterations))
    return [*stages, Tune(recipe)] + [Refit(recipe)] * (recipe.refit and dev is None)


def _aligns(ml: Recipe, corpus: Corpus | PathName | int) -> bool:
    """To ask for another beam or another update is to ask for searches."""
    if ml.passes:
        return ml.passes == "aligned"
    usual = type(ml.criterion) is ML and ml.criterion.beam == ML().beam and type(ml.rule) is EM
    return usual and not ml.word_models and _frames(corpus) >= LARGE


def _frames(corpus: Corpus | PathName | int) -> float:
    if isinstance(corpus, int):
        return corpus
    seconds = 0.0
    for entry in as_corpus(corpus):
        with contextlib.suppress(JhmmError):  # Training reports it.
            seconds += (entry.end or duration(entry)) - entry.start
    return seconds / FrontEnd.frame_shift


def _aligned(ml: Recipe, init: Recognizer | None, sat: bool) -> list[Stage]:
    transforms = init.transforms if init else Transforms()
    lda = (ml.vtln and not transforms.warping) if transforms.projection else ml.lda
    kinds = [LdaMllt] * bool(lda) + [Sat] * sat
    if not kinds or (ml.ties and not (init and init.acoustic.tying.trees)):
        kinds = [TieStates, *kinds]  # type: ignore[list-item]
    return [kind(ml, last=kind is kinds[-1]) for kind in kinds]


def _baum_welch(ml: Recipe, init: Recognizer | None, adds: bool) -> list[Stage]:
    stages: list[Stage] = []
    if adds:
        aligning = dataclasses.replace(ml, iterations=baum_welch.ALIGNING_ITERATIONS)
        stages += [Mixup(aligning, most=baum_welch.ALIGNING_GAUSSIANS)] * (not init)
        stages.append(LearnTransforms(dataclasses.replace(ml, word_models=None)))
    elif not init and ml.ties:
        stages.append(Mixup(dataclasses.replace(ml, iterations=None), most=baum_welch.most_before_tying(ml)))
    elif not ml.ties and (not init or wanted_gaussians(ml, init, 0) > init.acoustic.mixtures.num_gaussians):
        stages.append(Mixup(ml, flat=not init))
    return stages + [AdaptToContexts(ml, enlarge=bool(init or adds))] * ml.ties
