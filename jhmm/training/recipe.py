"""From utterances to a trained model: which stages run, and with what settings."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np
import optax

from jhmm.criteria.criterion import Criterion
from jhmm.criteria.ml import ML
from jhmm.data.rejections import Rejections
from jhmm.data.utterances import Utterance
from jhmm.errors import require
from jhmm.graphs.builders import Loop, UnitLoop, WordLoop
from jhmm.graphs.lexicon import Lexicon
from jhmm.graphs.ngram import NGram
from jhmm.model.topology import Topology
from jhmm.reporting import log
from jhmm.search.decoder import MOST_STATES
from jhmm.search.recognizer import Recognizer, Units
from jhmm.search.references import usable
from jhmm.search.tuning import DevSet
from jhmm.training.batching import batches_for, main_loop
from jhmm.training.loop import Stage
from jhmm.training.passes import closed_form_pass, gradient_pass
from jhmm.training.start import (
    PRESETS,
    States,
    Topologies,
    choose_topologies,
    flat_start,
    warn_of_unseen_units,
    with_language_models,
)
from jhmm.updates.ebw import EBW
from jhmm.updates.em import EM
from jhmm.updates.update import Update

GROWING_ITERATIONS = 30
REFINING_ITERATIONS = 8
TUNING_FRAMES = 30_000  # of the training data, when there is no development data


@dataclasses.dataclass(frozen=True)
class Recipe:
    """What to train. None means a choice that suits the criterion and the data."""

    criterion: Criterion = dataclasses.field(default_factory=ML)
    update: Update | optax.GradientTransformation | None = None
    iterations: int | None = None
    gaussians: float | None = None  # for each state, on average
    states: States | None = None
    topology: Topologies | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        require(
            isinstance(self.criterion, Criterion),
            f"The criterion must be an object such as jhmm.MMI(), not {self.criterion!r}.",
        )
        require(
            isinstance(self.update, Update | optax.GradientTransformation | None),
            f"The update must be an object such as jhmm.EBW() or optax.adam(0.01), not {self.update!r}.",
        )
        require(
            not (isinstance(self.update, EM) and self.criterion.discriminative),
            f"EM ignores what counts against a state, so it cannot train {self.name}. Use EBW or optax.",
        )
        counts = self.states.values() if isinstance(self.states, dict) else [self.states]
        for name, value, least in [("iterations", self.iterations, 1), ("seed", self.seed, 0)] + [
            ("states", count, 1) for count in counts
        ]:
            require(
                value is None or (isinstance(value, int | np.integer) and value >= least),
                f"{name} must be a whole number, at least {least}, not {value}.",
            )
        require(
            self.gaussians is None or 1 <= self.gaussians < math.inf,
            f"gaussians is the number for each state, and must be at least 1, not {self.gaussians}.",
        )
        require(
            not isinstance(self.topology, str) or self.topology in PRESETS,
            f"There is no topology {self.topology!r}. Choose from {', '.join(PRESETS)}.",
        )
        require(
            self.states is None or not isinstance(self.topology, Topology),
            "A Topology has its own number of states. Leave states out.",
        )

    @property
    def name(self) -> str:
        return type(self.criterion).__name__

    @property
    def can_grow(self) -> bool:
        return not self.criterion.discriminative and isinstance(self.update, Update | None)

    def check_continues(self) -> None:
        """Refuse the settings that only a new model can take."""
        require(
            self.states is None and self.topology is None,
            "The initial model fixes the states and the topology. Leave those out, or leave out init.",
        )
        require(
            self.gaussians is None or self.can_grow,
            "Only ML training by EM adds Gaussians. Leave gaussians out, or grow the model first.",
        )


def default_update(criterion: Criterion) -> Update:
    return EBW() if criterion.discriminative else EM()


def new_model(
    recipe: Recipe, lexicon: Lexicon, units: Units, utterances: Sequence[Utterance], rejections: Rejections
) -> tuple[Recognizer, list[Utterance]]:
    """An untrained model, and the utterances that it can be trained on."""
    topologies = choose_topologies(lexicon, units, utterances, recipe.states, recipe.topology)
    acoustic = flat_start(topologies, lexicon.silence, utterances, recipe.seed)
    utterances = usable(utterances, lexicon, acoustic, rejections)
    rejections.settle()
    nothing = NGram.estimate([[]])
    return Recognizer(acoustic, lexicon, nothing, nothing, units=units), utterances


def train(
    recipe: Recipe,
    model: Recognizer,
    utterances: Sequence[Utterance],
    dev: Sequence[Utterance],
    rejections: Rejections,
    *,
    trained: bool,
) -> Recognizer:
    """Run the recipe on usable utterances. A model that is not yet `trained` gets ML training first."""
    require(any(utterance.words for utterance in utterances), "Every transcript is empty. Add their words.")
    warn_of_unseen_units(model.lexicon, utterances)
    model = with_language_models(model, utterances)
    frames, pdfs = sum(len(u.features) for u in utterances), model.acoustic.mixtures.num_pdfs
    log.info("Training %d states on %d utterances, %d frames.", pdfs, len(utterances), frames)
    size, present = round((recipe.gaussians or 0) * pdfs), model.acoustic.mixtures.num_gaussians
    require(
        not size or size >= present,
        f"The initial model has {present / pdfs:.3g} Gaussians for each state, and cannot shrink.",
    )
    if not trained or size > present:
        growing = recipe if recipe.can_grow else Recipe(seed=recipe.seed)
        size = size or max(pdfs, round(min(2 * math.sqrt(frames), frames / 100)))
        sizes = _schedule(present, size, growing.iterations or GROWING_ITERATIONS, trained)
        model = _run_stage(growing, model, utterances, dev, rejections, sizes)
        if recipe.gaussians and (reached := model.acoustic.mixtures.num_gaussians) < size:
            log.warning("The data and the iterations sufficed for %d Gaussians, not %d.", reached, size)
        if recipe.can_grow:
            return _tune(model, utterances, dev)
    return _tune(_run_stage(recipe, model, utterances, dev, rejections), utterances, dev)


def _schedule(start: int, end: int, iterations: int, trained: bool) -> list[int]:
    """Let single Gaussians find the alignment, grow geometrically, and let the full model settle."""
    first, last = (0 if trained else iterations // 5), iterations - 1 - iterations // 5
    shares = np.clip((np.arange(iterations) - first) / max(last - first, 1), 0, 1)
    return np.rint(start * (end / start) ** shares).astype(int).tolist()


def _run_stage(
    recipe: Recipe,
    model: Recognizer,
    utterances: Sequence[Utterance],
    dev: Sequence[Utterance],
    rejections: Rejections,
    sizes: Sequence[int] = (),
) -> Recognizer:
    criterion, batches, loop = (
        recipe.criterion,
        batches_for(recipe.criterion, model, utterances),
        main_loop(model),
    )
    update = recipe.update or default_update(criterion)
    if isinstance(update, Update):
        run_pass = closed_form_pass(criterion, update, batches)
    else:
        run_pass = gradient_pass(criterion, update, batches, model.acoustic, recipe.seed)
    stage = Stage(
        name=recipe.name,
        run_pass=run_pass,
        batches=batches,
        ids=[utterance.id for utterance in utterances],
        rejections=rejections,
        dev=DevSet(model.acoustic, loop, dev) if dev else None,
        dev_tokens="words" if isinstance(loop, WordLoop) else model.units,
        weights=getattr(model, _weights_of(loop)),
        seed=recipe.seed,
    )
    if sizes:
        acoustic, lines = stage.grow(model.acoustic, sizes)
    else:
        acoustic, lines = stage.refine(model.acoustic, recipe.iterations or REFINING_ITERATIONS)
    weights = {_weights_of(loop): stage.weights}
    return dataclasses.replace(model, acoustic=acoustic, log=(*model.log, *lines), **weights)  # type: ignore[arg-type]


def _tune(model: Recognizer, utterances: Sequence[Utterance], dev: Sequence[Utterance]) -> Recognizer:
    """Choose the search weights, for words and for units."""
    loops: dict[str, Loop] = {"words": WordLoop(model.lexicon, model.word_lm)}
    if model.units != "words":
        loops[model.units] = UnitLoop(model.lexicon, model.unit_lm)
    stride = -(-sum(len(utterance.features) for utterance in utterances) // TUNING_FRAMES)
    for tokens, loop in loops.items():
        if loop.size(model.acoustic) <= MOST_STATES:
            data = DevSet(model.acoustic, loop, dev or utterances[::stride])
            weights, error = data.tune(model.acoustic, getattr(model, _weights_of(loop)))
            model = dataclasses.replace(model, **{_weights_of(loop): weights})  # type: ignore[arg-type]
            log.info(
                "For %s: LM weight %g, insertion penalty %g, %.2f%% errors on %s data.",
                *(tokens, weights.lm_weight, weights.insertion_penalty, error),
                "development" if dev else "training",
            )
    return model


def _weights_of(loop: Loop) -> str:
    return "word_weights" if isinstance(loop, WordLoop) else "unit_weights"
