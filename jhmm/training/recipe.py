"""What to train: the settings, checked before any work starts."""

import dataclasses
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np
import optax

from jhmm.adaptation.lda import LDA
from jhmm.adaptation.transforms import Transforms
from jhmm.criteria.criterion import Criterion
from jhmm.criteria.ml import ML
from jhmm.errors import require, require_choice
from jhmm.inference.window import LOOKAHEAD, check_lookahead
from jhmm.model.topology import Topology
from jhmm.model.tying import CONTEXTS
from jhmm.training.methods import resolve_update
from jhmm.training.passes import Rule
from jhmm.training.rivals import Competitors, Denominator, Rivals, TrainingLM
from jhmm.training.start import PRESETS, States, Topologies
from jhmm.training.word_models import WordModels
from jhmm.updates.splitting import POWER, Sharing, check_sharing
from jhmm.updates.update import Update

Context = Literal["mono", "triphone", "quinphone"]
Keep = Literal["best", "last"]


@dataclasses.dataclass(frozen=True)
class Recipe:
    """What to train. None means a choice that suits the criterion and the data."""

    criterion: Criterion = dataclasses.field(default_factory=ML)
    update: Rule | optax.GradientTransformation | None = None
    iterations: int | None = None
    gaussians: float | None = None  # for each state, on average
    states: States | None = None
    topology: Topologies | None = None
    seed: int = 0
    competitors: Competitors | None = None
    _: dataclasses.KW_ONLY
    lookahead: int = LOOKAHEAD
    word_models: WordModels | None = None
    silence_states: int | None = None
    silence_gaussians: int | None = None  # in each of its states
    context: Context | None = None  # by default the initial model's, or none
    tied_states: int | None = None
    questions: Sequence[Sequence[str]] | None = None
    sharing: Sharing = POWER
    pronunciation_probabilities: bool | None = None  # by default, learnt with a context
    denominator: Denominator | None = None
    training_lm: TrainingLM | None = None
    lattices: Path | None = None
    lda: LDA | None = None  # with MLLT
    sat: bool = False
    vtln: bool = False
    keep: Keep = "best"  # of the iterations that refine a model

    def __post_init__(self) -> None:
        require(
            isinstance(self.criterion, Criterion),
            f"The criterion must be an object such as jhmm.MMI(), not {self.criterion!r}.",
        )
        resolve_update(self.criterion, self.update)
        self.rivals.check(self.criterion)
        check_lookahead(self.lookahead)
        check_sharing(self.sharing)
        require_choice("keep", self.keep, "best", "last")
        require_choice("context", self.context or "mono", *CONTEXTS)
        require(
            self.ties or self.tied_states is self.questions is None,
            "Tied states and questions need a context. Ask for triphones or quinphones.",
        )
        require(
            not (self.ties and self.markov_graphs), "Stochastic Markov graphs take no context. Leave one out."
        )
        require(
            self.questions is None
            or (self.questions and not any(isinstance(q, str) for q in self.questions)),
            "questions must be a list of lists of units, such as [['M', 'N'], ['S', 'Z']].",
        )
        if self.word_models is not None:
            require_choice("word_models", self.word_models, "duration", "gender", "both")
            require(
                isinstance(self.topology, str | None),
                "Word models have their own states. Name a topology, or leave it out.",
            )
        counts = self.states.values() if isinstance(self.states, dict) else [self.states]
        for name, value, least in [
            ("iterations", self.iterations, 1),
            ("seed", self.seed, 0),
            ("tied_states", self.tied_states, 1),
            ("silence_states", self.silence_states, 1),
            ("silence_gaussians", self.silence_gaussians, 1),
            *(("states", count, 1) for count in counts),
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
    def rule(self) -> Rule:
        return resolve_update(self.criterion, self.update)

    @property
    def markov_graphs(self) -> bool:
        return isinstance(self.topology, str) and self.topology == "smg"

    @property
    def rivals(self) -> Rivals:
        return Rivals(self.competitors, self.denominator, self.training_lm, self.lattices)

    @property
    def plain_ml(self) -> "Recipe":
        """For the stages before a criterion that cannot grow a model."""
        unset: Any = dict.fromkeys(
            ("update", "iterations", "competitors", "denominator", "training_lm", "lattices")
        )
        return self if self.can_grow else dataclasses.replace(self, criterion=ML(), **unset)

    @property
    def ties(self) -> bool:
        return self.context not in (None, "mono")

    @property
    def adapts_mixtures(self) -> bool:
        """Whether tied states inherit their monophones' mixtures, and do not grow their own."""
        return self.gaussians is self.silence_gaussians is None

    @property
    def learns_pronunciations(self) -> bool:
        return self.ties if self.pronunciation_probabilities is None else self.pronunciation_probabilities

    @property
    def by_gender(self) -> bool:
        return self.word_models in ("gender", "both")

    @property
    def can_grow(self) -> bool:
        return not self.criterion.discriminative and isinstance(self.rule, Update)

    def adds_to(self, transforms: Transforms) -> bool:
        """Whether it asks for a transform that a model lacks."""
        if self.lda and (own := transforms.projection):
            require(
                self.lda == LDA()
                or (self.lda.splice, self.lda.dimensions) == (own.splice, len(own.affine.offset)),
                "The initial model has another LDA. Leave its options out, or start from an earlier model.",
            )
        asked = (self.vtln, transforms.warping), (self.lda, transforms.projection), (self.sat, transforms.sat)
        return any(wanted and not present for wanted, present in asked)

    def check_continues(self) -> None:
        """Refuse the settings that only a new model can take."""
        require(
            self.states is self.silence_states is self.word_models is None
            and (self.topology is None or self.markov_graphs),
            "The initial model fixes the states, the topology and the word models. Leave those out, or init.",
        )
        require(
            self.gaussians is self.silence_gaussians is None
            or self.can_grow
            or self.ties
            or self.adds_to(Transforms()),
            "Only ML training by EM adds Gaussians. Leave gaussians out, or grow the model first.",
        )
