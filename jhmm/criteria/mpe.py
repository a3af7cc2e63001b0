"""Minimum phone error."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from jhmm.criteria.accuracy import Aligned
from jhmm.criteria.batch import Graphs
from jhmm.criteria.criterion import Criterion
from jhmm.criteria.risk import expected_gain_less_costs
from jhmm.criteria.settings import Unset, temperature_field
from jhmm.errors import require_positive, require_scale
from jhmm.graphs.graph import Graph


class MPE(Criterion):
    """Minimum phone error: the expected phone accuracy. Silence is no phone.

    Povey and Woodland, "Minimum Phone Error and I-Smoothing for Improved Discriminative Training".

    A path earns, for each phone of the reference, the share of its frames on which the path has that phone.
    The paper takes each phone's best overlap, which needs phones with fixed times. Summing the overlaps needs
    none, so this works on exact graphs too.

    Attributes:
        acoustic_scale: multiplies the log-likelihoods in the paths' posteriors.
        insertion_cost: what a path pays for each phone that it has more than the reference, and gets back for
            each one fewer. With summed overlaps, the paper's 1 would make deletions free.
        temperature: divides each path's whole log score, as in `MMI`.
    """

    follows_graphs: ClassVar[bool] = True
    acoustic_scale: float = Unset(0.07)
    insertion_cost: float = 0.5
    temperature: float = temperature_field()

    def __check_init__(self) -> None:
        require_scale("acoustic_scale", self.acoustic_scale)
        require_scale("temperature", self.temperature)
        require_positive("insertion_cost", self.insertion_cost, or_zero=True)

    @property
    def gradient_scale(self) -> float:
        """The acoustic scale over the temperature."""
        return self.acoustic_scale / self.temperature

    def weighted(self, graph: Graph, scores: Float[Array, "frame pdf"]) -> tuple[Graph, Array]:
        """The graph and the scaled scores, both divided by the temperature."""
        paths = 1 / self.temperature
        return graph.scaled(language=paths, transitions=paths), self.gradient_scale * scores

    def objective(self, scores: Float[Array, "frame pdf"], graphs: Graphs) -> Scalar:
        """The competing paths' mean accuracy, by their posteriors."""
        aligned, competitors = Aligned.of(scores, graphs), graphs.competitors
        silence, entered = aligned.silence(graphs.reference, competitors), aligned.entered(competitors)
        spoken = aligned.units != silence
        share = aligned.shares(scores.dtype)
        gains = jnp.where(aligned.right("units") & spoken[:, None], share[:, None], 0)
        costs = jnp.where((entered >= 0) & (entered != silence), self.insertion_cost, 0)
        gain = expected_gain_less_costs(*self.weighted(competitors, scores), graphs.length, gains, costs)
        phones = (aligned.begins & spoken).sum(dtype=scores.dtype)
        return jnp.where(aligned.found, gain + self.insertion_cost * phones, -jnp.inf)
