"""What to train: the settings, checked before any work starts."""

import dataclasses
import math

import numpy as np
import optax

from jhmm.criteria.criterion import Criterion
from jhmm.criteria.ml import ML
from jhmm.errors import require, require_choice
from jhmm.inference.window import LOOKAHEAD, check_lookahead
from jhmm.model.topology import Topology
from jhmm.training.batching import Competitors, check_rivals
from jhmm.training.methods import resolve_update
from jhmm.training.passes import Rule
from jhmm.training.start import PRESETS, States, Topologies
from jhmm.training.word_models import WordModels
from jhmm.updates.update import Update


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

    def __post_init__(self) -> None:
        require(
            isinstance(self.criterion, Criterion),
            f"The criterion must be an object such as jhmm.MMI(), not {self.criterion!r}.",
        )
        resolve_update(self.criterion, self.update)
        check_rivals(self.criterion, self.competitors)
        check_lookahead(self.lookahead)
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
    def by_gender(self) -> bool:
        return self.word_models in ("gender", "both")

    @property
    def can_grow(self) -> bool:
        return not self.criterion.discriminative and isinstance(self.rule, Update)

    def check_continues(self) -> None:
        """Refuse the settings that only a new model can take."""
        require(
            self.states is self.silence_states is self.word_models is None
            and (self.topology is None or self.markov_graphs),
            "The initial model fixes the states, the topology and the word models. Leave those out, or init.",
        )
        require(
            self.gaussians is self.silence_gaussians is None or self.can_grow,
            "Only ML training by EM adds Gaussians. Leave gaussians out, or grow the model first.",
        )
