"""What every criterion has in common."""

import abc
import dataclasses
from typing import ClassVar, NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from jhmm.criteria.batch import Batch, Graphs
from jhmm.errors import require
from jhmm.model.topology import Transitions


class Scorer(Protocol):
    """Any emission model, with the transitions of the units that it scores."""

    @property
    def transitions(self) -> Transitions: ...

    def scores(self, frames: Float[Array, "frame dim"]) -> Float[Array, "frame pdf"]: ...


class Weights(NamedTuple):
    """One utterance's objective, and how much each frame counts for and against each pdf."""

    objective: Scalar
    support: Float[Array, "frame pdf"]
    opposition: Float[Array, "frame pdf"]
    arcs: Float[Array, " arc"]  # counts on the reference graph, from which EM learns transitions


class Criterion(eqx.Module):
    """Subclass this and write `objective`. Statistics and gradients both follow from it."""

    # If not, only the reference's pdfs are scored, nothing counts against a pdf, and EM updates.
    discriminative: ClassVar[bool] = True

    @abc.abstractmethod
    def objective(self, scores: Float[Array, "frame pdf"], graphs: Graphs) -> Scalar:
        """What to maximise for one utterance. Frames from `graphs.length` on are padding."""

    @property
    def gradient_scale(self) -> float:
        """The gradient that counts as one frame: the factor by which `objective` multiplies scores."""
        return 1.0

    def weights(self, scores: Float[Array, "frame pdf"], graphs: Graphs) -> Weights:
        """The gradient's positive part counts for a pdf, and its negative part against."""

        def objective(scores: Array, transition: Array) -> Scalar:
            reference = dataclasses.replace(graphs.reference, transition=transition)
            return self.objective(scores, dataclasses.replace(graphs, reference=reference))

        value, (pdfs, arcs) = jax.value_and_grad(objective, (0, 1))(scores, graphs.reference.transition)
        pdfs, arcs = pdfs / self.gradient_scale, arcs / self.gradient_scale
        return Weights(value, jnp.maximum(pdfs, 0), jnp.maximum(-pdfs, 0), arcs)

    def objectives(self, model: Scorer, batch: Batch) -> Float[Array, " utterance"]:
        """Each utterance's objective: -inf if it has no path, and 0 for padding."""
        self.check(batch)
        batch = batch.with_transitions(model.transitions.log_probabilities)
        values = batch.map(self.objective, jax.vmap(model.scores)(batch.frames))
        return jnp.where(batch.weight > 0, jnp.where(jnp.isfinite(values), values, -jnp.inf), 0)

    def loss(self, model: Scorer, batch: Batch) -> Scalar:
        """Minus the objective for each frame, to be minimised. It is inf if an utterance has no path."""
        frames = (batch.weight * batch.length.astype(batch.weight.dtype)).sum()
        return -(batch.weight * self.objectives(model, batch)).sum() / jnp.where(frames > 0, frames, 1)

    def check(self, batch: Batch) -> None:
        require(
            batch.competitors is not None or not self.discriminative,
            f"{type(self).__name__} needs competing paths. Pass the criterion to make_batches.",
        )
