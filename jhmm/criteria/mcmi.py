"""Maximum conditional mutual information."""

import dataclasses
from typing import Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from jhmm.criteria.batch import Graphs
from jhmm.criteria.score_separation import Densities, ScoreSeparation
from jhmm.errors import require


class MCMI(ScoreSeparation):
    """The information that a score gives about whether its state is correct (Omar and Ramaswamy, eq. 6).

    Correct scores and wrong ones are each modelled by a mixture of `components` Gaussians (eq. 7).
    """

    components: int = 2

    def __check_init__(self) -> None:
        require(
            isinstance(self.components, int) and 1 <= self.components <= 64,
            f"components must be a whole number from 1 to 64, not {self.components}.",
        )

    def calibrate(self, summary: np.ndarray) -> Self:
        return dataclasses.replace(self, densities=Densities.fit(summary, self.components))

    def objective(self, scores: Float[Array, "frame pdf"], graphs: Graphs) -> Scalar:
        assert self.densities
        samples, weights = self.samples(scores, graphs.held), graphs.held.weights
        correct, wrong = self.densities.joint(samples)
        priors = jnp.log(self.densities.weights.sum(1))
        given = jnp.where(jnp.arange(samples.shape[1])[None] == 0, correct - priors[0], wrong - priors[1])
        return jnp.where(
            graphs.held.found, (weights * (given - jnp.logaddexp(correct, wrong))).sum(), -jnp.inf
        )
