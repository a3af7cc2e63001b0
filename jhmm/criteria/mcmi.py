"""Maximum conditional mutual information."""

import dataclasses
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from jhmm.criteria.batch import Graphs
from jhmm.criteria.mcmi_relative import candidates, fit_once, log_odds
from jhmm.criteria.score_separation import Candidates, Densities, ScoreSeparation
from jhmm.errors import known, require


class MCMI(ScoreSeparation):
    """Maximum conditional mutual information: what a score tells about whether its state is correct.

    Omar and Ramaswamy, "Maximum Conditional Mutual Information Weighted Scoring for Speech Recognition",
    eq. 6.

    The wrong states that a graph favours score as well as the correct ones, so eq. 6 grows as readily by
    making them better. With `relative`, which is not in the paper, no graph is used: the other units'
    likeliest states on a frame count equally, and a score is a state's log odds among them. Given a lattice,
    only the states that it has on a frame can be wrong there.

    Attributes:
        acoustic_scale: multiplies the log-likelihoods in the graph's posteriors, which weight the states. It
            does not apply with `relative`.
        relative: whether to measure a score against the others on its frame.
        components: the Gaussians in the mixture that models correct scores, and in that of wrong ones
            (eq. 7).
        densities: those two mixtures. `calibrate` sets them.
        log_priors: `[pdf]`, the states' log priors, for relative scores. `calibrate` sets them.
    """

    components: int = eqx.field(static=True, default=1)
    log_priors: Float[Array, " pdf"] | None = eqx.field(default=None, kw_only=True)

    def __check_init__(self) -> None:
        require(
            isinstance(self.components, int) and 1 <= self.components <= 64,
            f"components must be a whole number from 1 to 64, not {self.components}.",
        )
        scale = known(self.acoustic_scale)
        require(
            not self.relative or scale is None or np.all(scale == ScoreSeparation.acoustic_scale),
            "acoustic_scale does not apply to MCMI with relative scores. Leave it out, or turn relative off.",
        )

    def objective(self, scores: Float[Array, "frame pdf"], graphs: Graphs) -> Scalar:
        """The weighted sum of `log(p(score | class) / p(score))`."""
        assert self.densities
        samples, weights = self.samples(scores, graphs.held), graphs.held.weights
        correct, wrong = self.densities.joint(samples)
        priors = jnp.log(self.densities.weights.sum(1))
        given = jnp.where(jnp.arange(samples.shape[1])[None] == 0, correct - priors[0], wrong - priors[1])
        return jnp.where(
            graphs.held.found, (weights * (given - jnp.logaddexp(correct, wrong))).sum(), -jnp.inf
        )

    def summarise(self, scores: Float[Array, "frame pdf"], graphs: Graphs) -> Any:
        """The histogram of the scores, and each state's frames."""
        frames = jnp.zeros_like(scores[0]).at[graphs.held.pdfs[:, 0]].add(graphs.held.weights[:, 0])
        return super().summarise(scores, graphs), frames

    # The rest chooses between the paper's samples, in `ScoreSeparation`, and those in `mcmi_relative`.

    def hold(self, scores: Float[Array, "frame pdf"], graphs: Graphs) -> Candidates:
        """Choose each frame's correct state and its wrong ones, with their weights."""
        return candidates(scores, graphs, self.log_priors) if self.relative else super().hold(scores, graphs)

    def samples(self, scores: Float[Array, "frame pdf"], held: Candidates) -> Float[Array, "frame rank"]:
        raw = super().samples(scores, held)
        return log_odds(raw, held) if self.relative else raw

    def calibrate(self, summary: tuple[np.ndarray, np.ndarray]) -> Self:
        """The criterion with its `densities` fitted to the corpus: for relative scores, only once."""
        if not self.relative:
            return dataclasses.replace(self, densities=Densities.fit(summary[0], self.components))
        log_priors, densities = fit_once(self.log_priors, self.densities, summary, self.components)
        return dataclasses.replace(self, log_priors=log_priors, densities=densities)

    @property
    def settled(self) -> bool:
        """False while relative scores have no `densities`."""
        return not self.relative or self.densities is not None

    @property
    def rivals_needed(self) -> str | None:
        return None if self.relative else "sentences"

    @property
    def _stays_in_lattices(self) -> bool:
        return type(self) is MCMI  # A subclass may read any score.
