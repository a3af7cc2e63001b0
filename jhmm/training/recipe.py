"""What to train: the settings, checked before any work starts."""

import dataclasses
import math

import numpy as np
import optax

from jhmm.criteria.criterion import Criterion
from jhmm.criteria.ml import ML
from jhmm.errors import require
from jhmm.model.topology import Topology
from jhmm.training.batching import Competitors, check_rivals
from jhmm.training.methods import resolve_update
from jhmm.training.passes import Rule
from jhmm.training.start import PRESETS, States, Topologies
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

    def __post_init__(self) -> None:
        require(
            isinstance(self.criterion, Criterion),
            f"The criterion must be an object such as jhmm.MMI(), not {self.criterion!r}.",
        )
        resolve_update(self.criterion, self.update)
        check_rivals(self.criterion, self.competitors)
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
    def rule(self) -> Rule:
        return resolve_update(self.criterion, self.update)

    @property
    def markov_graphs(self) -> bool:
        return isinstance(self.topology, str) and self.topology == "smg"

    @property
    def can_grow(self) -> bool:
        return not self.criterion.discriminative and isinstance(self.rule, Update)

    def check_continues(self) -> None:
        """Refuse the settings that only a new model can take."""
        require(
            self.states is None and (self.topology is None or self.markov_graphs),
            "The initial model fixes the states and the topology. Leave those out, or leave out init.",
        )
        require(
            self.gaussians is None or self.can_grow,
            "Only ML training by EM adds Gaussians. Leave gaussians out, or grow the model first.",
        )
