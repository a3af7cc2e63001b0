"""State-level minimum Bayes risk."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from jhmm.criteria.accuracy import Aligned, Match
from jhmm.criteria.batch import Graphs
from jhmm.criteria.criterion import Criterion
from jhmm.criteria.settings import Unset, temperature_field
from jhmm.errors import require_choice, require_scale
from jhmm.graphs.graph import Graph
from jhmm.inference.forward_backward import expected_gain


class SMBR(Criterion):
    """State-level minimum Bayes risk: the expected number of frames in the right state.

    Gibson and Hain, "Hypothesis Spaces for Minimum Bayes Risk Training in Large Vocabulary Speech
    Recognition".

    Attributes:
        acoustic_scale: multiplies the log-likelihoods in the paths' posteriors.
        match: with "states" a frame is right in the aligned state, and with "units" any state of the right
            unit will do. In a pause any state of silence always will, as which of them it is changes no word.
        temperature: divides each path's whole log score, as in `MMI`.
    """

    follows_graphs: ClassVar[bool] = True
    acoustic_scale: float = Unset(0.07)
    match: Match = eqx.field(static=True, default="states")
    temperature: float = temperature_field()

    def __check_init__(self) -> None:
        require_scale("acoustic_scale", self.acoustic_scale)
        require_scale("temperature", self.temperature)
        require_choice("match", self.match, "states", "units")

    @property
    def gradient_scale(self) -> float:
        """The acoustic scale over the temperature."""
        return self.acoustic_scale / self.temperature

    def weighted(self, graph: Graph, scores: Float[Array, "frame pdf"]) -> tuple[Graph, Array]:
        """The graph and the scaled scores, both divided by the temperature."""
        paths = 1 / self.temperature
        return graph.scaled(language=paths, transitions=paths), self.gradient_scale * scores

    def objective(self, scores: Float[Array, "frame pdf"], graphs: Graphs) -> Scalar:
        """The competing paths' mean number of right frames, by their posteriors."""
        aligned = Aligned.of(scores, graphs)
        pause = aligned.units == aligned.silence(graphs.reference, graphs.competitors)
        right = jnp.where(pause[:, None], aligned.right("units"), aligned.right(self.match))
        gain = expected_gain(*self.weighted(graphs.competitors, scores), right, graphs.length)
        return jnp.where(aligned.found, gain, -jnp.inf)
