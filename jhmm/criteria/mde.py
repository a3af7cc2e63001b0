"""Maximum differential entropy."""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from jhmm.criteria.batch import Graphs
from jhmm.criteria.mars import SHARPNESS
from jhmm.criteria.score_separation import Candidates, Densities, ScoreSeparation
from jhmm.errors import require_positive


class MDE(ScoreSeparation):
    """Maximum differential entropy: the likelihood that the normalised score is a standard Gaussian.

    Omar and Ramaswamy, "Maximum Conditional Mutual Information Weighted Scoring for Speech Recognition",
    eqs. 8 and 9. That draws each score towards the mean of its class, correct or wrong, which does not part
    the classes.

    Attributes:
        acoustic_scale: multiplies the log-likelihoods in the graph's posteriors, which weight the states.
        relative: whether to take the frame's likelihood off each score. The paper does not.
        margin: moves the two classes' targets apart, each by so many standard deviations. The paper has none.
        densities: the Gaussians of correct and of wrong scores. `calibrate` sets them.
    """

    margin: float = 8.0

    def __check_init__(self) -> None:
        require_positive("margin", self.margin, or_zero=True)

    def samples(self, scores: Float[Array, "frame pdf"], held: Candidates) -> Float[Array, "frame rank"]:
        samples = super().samples(scores, held)
        if not self.relative:
            return samples
        level = jax.nn.logsumexp(SHARPNESS * scores + held.log_priors[None], 1, keepdims=True) / SHARPNESS
        return samples - level

    def calibrate(self, summary: np.ndarray) -> Self:
        """The criterion with each class's mean and variance taken from the corpus."""
        return dataclasses.replace(self, densities=Densities.fit(summary, 1))

    def objective(self, scores: Float[Array, "frame pdf"], graphs: Graphs) -> Scalar:
        """Minus half the weighted sum of the normalised scores' squared distances from their targets."""
        assert self.densities
        samples, held = self.samples(scores, graphs.held), graphs.held
        side = np.minimum(np.arange(samples.shape[1]), 1)[None]  # 0 for the correct state
        normalised = (samples - self.densities.means[side, 0]) / jnp.sqrt(self.densities.variances[side, 0])
        targets = jnp.array([self.margin, -self.margin], scores.dtype)[side]
        return jnp.where(held.found, -0.5 * (held.weights * (normalised - targets) ** 2).sum(), -jnp.inf)

    @property
    def _stays_in_lattices(self) -> bool:
        """The frame's likelihood needs all scores, and a subclass may read any."""
        return type(self) is MDE and not self.relative
