"""Maximum mutual information."""

import math
from typing import Literal

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from jhmm.criteria.batch import Graphs
from jhmm.criteria.criterion import Criterion, Weights
from jhmm.errors import require
from jhmm.graphs.graph import Graph
from jhmm.inference.forward_backward import total_score


class MMI(Criterion):
    """The log posterior of the transcript (Woodland and Povey, "Large Scale MMIE Training for
    Conversational Telephone Speech Recognition", eq. 1). It is never positive.

    `scaling="acoustic"` multiplies the HMM's log-likelihood by `acoustic_scale`, which keeps more
    competing paths alive. `scaling="language"` divides the language model's by it instead.

    The paper keeps numerator and denominator occupancies apart, as `cancel=False` does. By default
    what they share on a frame is cancelled, which leaves the gradient alone and lowers EBW's D.
    """

    acoustic_scale: float = 0.1
    scaling: Literal["acoustic", "language"] = "acoustic"
    cancel: bool = True

    def __check_init__(self) -> None:
        require(
            0 < self.acoustic_scale < math.inf, f"acoustic_scale must be positive, not {self.acoustic_scale}."
        )
        require(self.scaling in ("acoustic", "language"), "scaling must be 'acoustic' or 'language'.")

    @property
    def gradient_scale(self) -> float:
        return self.acoustic_scale if self.scaling == "acoustic" else 1.0

    def objective(self, scores: Float[Array, "frame pdf"], graphs: Graphs) -> Scalar:
        numerator = self._total(scores, graphs.reference, graphs.length)
        return numerator - self._total(scores, graphs.competitors, graphs.length)

    def weights(self, scores: Float[Array, "frame pdf"], graphs: Graphs) -> Weights:
        if self.cancel:
            return super().weights(scores, graphs)
        numerator, support = jax.value_and_grad(self._total)(scores, graphs.reference, graphs.length)
        denominator, opposition = jax.value_and_grad(self._total)(scores, graphs.competitors, graphs.length)
        scale, arcs = self.gradient_scale, jnp.zeros_like(graphs.reference.transition)
        return Weights(numerator - denominator, support / scale, opposition / scale, arcs)

    def _total(self, scores: Array, graph: Graph, length: Array) -> Scalar:
        scale = self.gradient_scale
        return total_score(
            graph.scaled(language=scale / self.acoustic_scale, transitions=scale), scale * scores, length
        )
