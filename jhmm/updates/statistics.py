"""Statistics that add, and their accumulation under any criterion."""

import operator

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from jhmm.criteria.batch import Batch
from jhmm.criteria.criterion import Criterion
from jhmm.model.acoustic import AcousticModel
from jhmm.model.mixtures import Mixtures
from jhmm.model.tiles import batch_scores, batch_sums


class Moments(eqx.Module):
    """Weighted counts, sums and sums of squares, about the `Mixtures.centre` of the model used."""

    occupancy: Float[Array, " gaussian"]
    first: Float[Array, "gaussian dim"]
    second: Float[Array, "gaussian dim"]

    def about_means(self, mixtures: Mixtures) -> "Moments":
        """The same, about each Gaussian's own mean."""
        means = mixtures.means - mixtures.centre[None]
        first = self.first - self.occupancy[:, None] * means
        return Moments(self.occupancy, first, self.second - means * (self.first + first))


class Statistics(eqx.Module):
    """All that an update needs. Add those of several batches with `+`, or of devices with `psum`."""

    support: Moments
    opposition: Moments
    transitions: Float[Array, " transition"]  # zero for a discriminative criterion
    objective: Scalar
    frames: Scalar

    def __add__(self, other: "Statistics") -> "Statistics":
        return jax.tree.map(operator.add, self, other)


@eqx.filter_jit
def accumulate(
    criterion: Criterion, model: AcousticModel, batch: Batch
) -> tuple[Statistics, Float[Array, " utterance"]]:
    """One batch's statistics and each utterance's objective. One with no path has -inf, and adds nothing."""
    criterion.check(batch)
    mixtures, frames = model.mixtures, batch.frames
    batch = batch.with_transitions(model.transitions.log_probabilities)
    wanted = batch.reference_pdfs(mixtures.num_pdfs) | criterion.discriminative
    scores = batch_scores(mixtures, frames, batch.length, wanted)

    weights = batch.map(criterion.weights, scores)
    found = jnp.isfinite(weights.objective)
    share = jnp.where(found, batch.weight, 0)
    counted = (batch.mask & found[:, None])[..., None]
    sides = [weights.support, weights.opposition][: 1 + criterion.discriminative]
    sides = [jnp.where(counted, share[:, None, None] * side, 0) for side in sides]
    sums = batch_sums(mixtures, frames, scores, jnp.stack(sides))

    transitions = jnp.zeros(len(model.transitions.logits) + 1, sums.dtype)  # The last is for index -1.
    if not criterion.discriminative:
        arcs = jnp.where(found[:, None], share[:, None] * weights.arcs, 0)
        transitions = transitions.at[batch.reference.leaves].add(arcs).at[batch.reference.enters].add(arcs)

    def moments(sums: Array) -> Moments:
        return Moments(sums[:, -1], sums[:, : mixtures.dim], sums[:, mixtures.dim : -1])

    statistics = Statistics(
        support=moments(sums[0]),
        opposition=moments(sums[1] if criterion.discriminative else jnp.zeros_like(sums[0])),
        transitions=transitions[:-1],
        objective=(share * jnp.where(found, weights.objective, 0)).sum(),
        frames=(share * batch.length.astype(share.dtype)).sum(),
    )
    return statistics, jnp.where(batch.weight > 0, jnp.where(found, weights.objective, -jnp.inf), 0)
