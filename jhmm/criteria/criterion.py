"""What every criterion has in common."""

import abc
import dataclasses
from typing import Any, ClassVar, Literal, NamedTuple, Protocol, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Scalar

from jhmm.criteria.batch import Batch, Graphs
from jhmm.errors import require
from jhmm.graphs.graph import Graph


class Scorer(Protocol):
    """Any emission model, with the transitions of the units that it scores."""

    @property
    def log_transitions(self) -> Float[Array, " transition"]: ...

    def scores(self, frames: Float[Array, "frame dim"]) -> Float[Array, "frame pdf"]: ...


class Weights(NamedTuple):
    """One utterance's objective, and how much each frame counts for and against each pdf."""

    objective: Scalar
    support: Float[Array, "frame pdf"]
    opposition: Float[Array, "frame pdf"]
    # The gradient of each arc's transition weight: positive for, and negative against.
    reference_arcs: Float[Array, " arc"]
    competitor_arcs: Float[Array, " other_arc"]


class Criterion(eqx.Module):
    """Subclass this and write `objective`. Statistics and gradients both follow from it."""

    # If not, only the reference's pdfs are scored, nothing counts against a pdf, and EM updates.
    discriminative: ClassVar[bool] = True
    # What `graphs.competitors` is: any sentence, any one unit on each segment, or not needed.
    competitors: ClassVar[Literal["sentences", "units"] | None] = "sentences"
    # Whether `objective` reads scores only along the graphs' paths. Then no other pdf is scored, and the
    # columns of `scores` may be renumbered, together with the graphs' pdfs and `graphs.pdf_units`.
    follows_graphs: ClassVar[bool] = False

    @abc.abstractmethod
    def objective(self, scores: Float[Array, "frame pdf"], graphs: Graphs) -> Scalar:
        """What to maximise for one utterance. Frames from `graphs.length` on are padding."""

    def size(self, graphs: Graphs) -> Array:
        """How many terms `objective` sums. The loss is the mean over them."""
        return graphs.length

    def hold(self, scores: Float[Array, "frame pdf"], graphs: Graphs) -> Any:
        """What must stay fixed during an update, such as an alignment. It comes back as `graphs.held`."""
        return None

    def summarise(self, scores: Float[Array, "frame pdf"], graphs: Graphs) -> Any:
        """Arrays to add up over the corpus before each update, for `calibrate`."""
        return None

    def calibrate(self, summary: Any) -> Self:
        """The criterion with whatever it learns from the whole corpus. Runs on the host."""
        return self

    @property
    def settled(self) -> bool:
        """If not, the starting model's summary goes to `calibrate` again and again until it is."""
        return True

    @property
    def rivals_needed(self) -> str | None:
        return self.competitors if self.discriminative or self.competitors == "units" else None

    def view(self, batch: Batch) -> Batch:
        """The batch with `columns` only if they may be used, and then narrowed to them."""
        narrow = self.follows_graphs and not self.needs_preparing
        return batch.narrowed() if narrow else dataclasses.replace(batch, columns=None)

    def wanted_pdfs(self, batch: Batch, num_pdfs: int) -> Bool[Array, "utterance *block pdf"]:
        num_pdfs = num_pdfs if batch.columns is None else batch.columns.shape[1]
        if batch.lattices and self.follows_graphs:
            return batch.active_pdfs(num_pdfs)
        return batch.reference_pdfs(num_pdfs) | bool(self.discriminative or self.rivals_needed)

    @property
    def needs_preparing(self) -> bool:
        return type(self).hold is not Criterion.hold or type(self).summarise is not Criterion.summarise

    @property
    def gradient_scale(self) -> float:
        """The gradient that counts as one frame: the factor by which `objective` multiplies scores."""
        return 1.0

    def weighted(self, graph: Graph, scores: Float[Array, "frame pdf"]) -> tuple[Graph, Array]:
        """A graph and scores as `objective` weighs them."""
        return graph, self.gradient_scale * scores

    def weights(self, scores: Float[Array, "frame pdf"], graphs: Graphs) -> Weights:
        """The gradient's positive part counts for a pdf, and its negative part against."""

        def objective(scores: Array, own: Array, other: Array) -> Scalar:
            reference = dataclasses.replace(graphs.reference, transition=own)
            competitors = dataclasses.replace(graphs.competitors, transition=other)
            return self.objective(
                scores, dataclasses.replace(graphs, reference=reference, competitors=competitors)
            )

        value, (pdfs, *arcs) = jax.value_and_grad(objective, (0, 1, 2))(
            scores, graphs.reference.transition, graphs.competitors.transition
        )
        pdfs /= self.gradient_scale
        return Weights(value, jnp.maximum(pdfs, 0), jnp.maximum(-pdfs, 0), *arcs)

    def objectives(self, model: Scorer, batch: Batch) -> Float[Array, " utterance"]:
        """Each utterance's objective: -inf if it has no path, and 0 for padding."""
        return self.evaluate(jax.vmap(model.scores)(batch.frames), model.log_transitions, batch)

    def evaluate(
        self, scores: Float[Array, "utterance frame pdf"], log_transitions: Array, batch: Batch
    ) -> Float[Array, " utterance"]:
        """`objectives`, from scores that are already at hand."""
        self.check(batch)
        values = batch.with_transitions(log_transitions).map(self.objective, scores)
        return jnp.where(batch.weight > 0, jnp.where(jnp.isfinite(values), values, -jnp.inf), 0)

    def sizes(self, batch: Batch) -> Float[Array, " utterance"]:
        return batch.weight * jnp.asarray(batch.map(self.size), batch.weight.dtype)

    def loss(self, model: Scorer, batch: Batch) -> Scalar:
        """Minus the mean objective, to be minimised. It is inf if an utterance has no path."""
        total, size = (batch.weight * self.objectives(model, batch)).sum(), self.sizes(batch).sum()
        return -total / jnp.where(size > 0, size, 1)

    def check(self, batch: Batch, *, prepared: bool = True) -> None:
        name, wanted = type(self).__name__, self.rivals_needed
        found = None if batch.competitors is None else "units" if batch.segments else "sentences"
        require(wanted in (None, found), f"These batches do not suit {name}. Pass it to make_batches.")
        require(
            batch.windows is None or batch.edges is not None,
            "These windows of a long recording have no edges yet. Use the batches that prepare returns.",
        )
        require(
            not prepared or batch.held is not None or type(self).hold is Criterion.hold,
            f"{name} must see the data first. Use the criterion and the batches that prepare returns.",
        )
