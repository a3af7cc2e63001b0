"""Maximum conditional mutual information."""

import dataclasses
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from jhmm.criteria.batch import Graphs
from jhmm.criteria.mars import SHARPNESS
from jhmm.criteria.score_separation import WRONG_STATES, Candidates, Densities, ScoreSeparation
from jhmm.errors import require
from jhmm.inference.forward_backward import posteriors
from jhmm.inference.viterbi import best_path

DOUBT = 1e-3  # keeps the odds of a certain state finite


class MCMI(ScoreSeparation):
    """The information that a score gives about whether its state is correct (Omar and Ramaswamy, eq. 6).

    Correct scores and wrong ones are each modelled by a mixture of `components` Gaussians (eq. 7).

    The wrong states that a graph favours score as well as the correct ones, so eq. 6 grows as readily by
    making them better. With `relative`, which is not in the paper, no graph is used: the other units'
    likeliest states on a frame count equally, and a score is a state's log odds among them. The mixtures
    then share one variance, and are fitted only once, or the scores' scale would run away. Given
    a lattice, only the states that it has on a frame can be wrong there.
    """

    components: int = 1
    log_priors: Float[Array, " pdf"] | None = eqx.field(default=None, kw_only=True)  # set by `calibrate`

    def __check_init__(self) -> None:
        require(
            isinstance(self.components, int) and 1 <= self.components <= 64,
            f"components must be a whole number from 1 to 64, not {self.components}.",
        )
        require(
            not self.relative or self.acoustic_scale == ScoreSeparation.acoustic_scale,
            "acoustic_scale does not apply to MCMI with relative scores. Leave it out, or turn relative off.",
        )

    @property
    def rivals_needed(self) -> str | None:
        return None if self.relative else "sentences"

    @property
    def settled(self) -> bool:
        return not self.relative or self.densities is not None

    def hold(self, scores: Float[Array, "frame pdf"], graphs: Graphs) -> Candidates:
        if not self.relative:
            return super().hold(scores, graphs)
        path, units = best_path(graphs.reference, scores, graphs.length), graphs.pdf_units
        assert units is not None
        priors = jnp.zeros_like(scores[0]) if self.log_priors is None else self.log_priors
        correct = jnp.maximum(path.pdfs, 0)[:, None]
        claims = jnp.where(units[None] == units[correct], -jnp.inf, SHARPNESS * scores + priors[None])
        if graphs.competitors.schedule:
            present = posteriors(graphs.competitors, jnp.zeros_like(scores), graphs.length) > 0
            claims = jnp.where(present, claims, -jnp.inf)
        claims, wrong = jax.lax.top_k(claims, min(WRONG_STATES, scores.shape[1]))
        counted = (
            jnp.pad(claims > -jnp.inf, ((0, 0), (1, 0)), constant_values=True) & (path.pdfs >= 0)[:, None]
        )
        pdfs = jnp.concatenate([correct, wrong], 1)
        return Candidates(pdfs, counted.astype(scores.dtype), priors, path.score > -jnp.inf)

    def samples(self, scores: Float[Array, "frame pdf"], held: Candidates) -> Float[Array, "frame rank"]:
        own, counted = super().samples(scores, held), held.weights > 0
        if not self.relative:
            return own
        claims = jnp.where(counted, SHARPNESS * own + held.log_priors[held.pdfs], -1e30)
        shares = jnp.where(counted, jax.nn.log_softmax(claims, 1), 0)
        return shares - jnp.log1p((DOUBT - 1) * jnp.exp(shares))

    def summarise(self, scores: Float[Array, "frame pdf"], graphs: Graphs) -> Any:
        """The histogram of the scores, and each state's frames."""
        frames = jnp.zeros_like(scores[0]).at[graphs.held.pdfs[:, 0]].add(graphs.held.weights[:, 0])
        return super().summarise(scores, graphs), frames

    def calibrate(self, summary: tuple[np.ndarray, np.ndarray]) -> Self:
        histogram, frames = summary
        if not self.relative:
            return dataclasses.replace(self, densities=Densities.fit(histogram, self.components))
        if self.log_priors is None:  # The scores depend on them, so the mixtures must wait for another look.
            return dataclasses.replace(
                self, log_priors=jax.device_put(np.log((frames + 1) / (frames + 1).sum()))
            )
        return dataclasses.replace(
            self, densities=self.densities or Densities.fit(histogram, self.components).pooled()
        )

    def objective(self, scores: Float[Array, "frame pdf"], graphs: Graphs) -> Scalar:
        assert self.densities
        samples, weights = self.samples(scores, graphs.held), graphs.held.weights
        correct, wrong = self.densities.joint(samples)
        priors = jnp.log(self.densities.weights.sum(1))
        given = jnp.where(jnp.arange(samples.shape[1])[None] == 0, correct - priors[0], wrong - priors[1])
        return jnp.where(
            graphs.held.found, (weights * (given - jnp.logaddexp(correct, wrong))).sum(), -jnp.inf
        )
