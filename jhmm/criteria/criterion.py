"""What every criterion has in common."""

import abc
from typing import Any, ClassVar, Literal, Self

from jaxtyping import Array, Bool, Float, Scalar

from jhmm.criteria import batched
from jhmm.criteria.batch import Batch, Graphs
from jhmm.criteria.batched import Scorer
from jhmm.criteria.settings import Tunable
from jhmm.criteria.weights import ReferenceSearch, Weights, weights_by_sign
from jhmm.errors import JhmmError
from jhmm.graphs.graph import Graph
from jhmm.inference.layouts import Occupancy


class Criterion(Tunable):
    """Subclass this and write `objective`. Statistics and gradients both follow from it.

    An author needs three members: `objective`, `size` and `competitors`. The hooks after them are optional,
    and the methods that take a batch are for calling.

    Attributes:
        competitors: what `graphs.competitors` is: any of the "sentences", any one of the "units" on each
            segment, or None if it is not needed.
        discriminative: if not, only the reference's pdfs are scored, nothing counts against a pdf, and EM
            updates.
        follows_graphs: whether `objective` reads scores only along the graphs' paths. Then no other pdf is
            scored, and the columns of `scores` may be renumbered, together with the graphs' pdfs and
            `graphs.pdf_units`.
    """

    competitors: ClassVar[Literal["sentences", "units"] | None] = "sentences"

    @abc.abstractmethod
    def objective(self, scores: Float[Array, "frame pdf"], graphs: Graphs) -> Scalar:
        """What to maximise for one utterance. Frames from `graphs.length` on are padding."""

    def size(self, graphs: Graphs) -> Array:
        """How many terms `objective` sums. The loss is the mean over them."""
        return graphs.length

    # Hooks for a criterion that looks at the data before each update.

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

    # Hooks that shape the statistics.

    discriminative: ClassVar[bool] = True

    @property
    def gradient_scale(self) -> float:
        """The gradient that counts as one frame: the factor by which `objective` multiplies scores."""
        return 1.0

    def weighted(self, graph: Graph, scores: Float[Array, "frame pdf"]) -> tuple[Graph, Array]:
        """A graph and scores as `objective` weighs them."""
        return graph, self.gradient_scale * scores

    def weights(self, scores: Float[Array, "frame pdf"], graphs: Graphs) -> Weights:
        """The gradient's positive part counts for a pdf, and its negative part against."""
        return weights_by_sign(self.objective, scores, graphs, self.gradient_scale)

    # Hooks for speed.

    follows_graphs: ClassVar[bool] = False

    @property
    def _stays_in_lattices(self) -> bool:
        """Whether, given a lattice, no member reads the score of a pdf that it lacks on that frame."""
        return False

    @property
    def reference_search(self) -> ReferenceSearch | None:
        """The pruned search that `pruned_weights` wants. A backend may decline, and call `weights`."""
        return None

    def pruned_weights(
        self, scores: Float[Array, "frame pdf"], graphs: Graphs, reference: Occupancy
    ) -> Weights:
        """`weights`, given the `score` that the search found and its occupancies of `pdfs` and `arcs`.

        If the criterion needs no competitors and is not discriminative, scores outside the beam may be -inf.
        """
        raise JhmmError(f"{type(self).__name__} has a reference_search, so it must define pruned_weights.")

    # The criterion on a whole batch.

    def objectives(self, model: Scorer, batch: Batch) -> Float[Array, " utterance"]:
        """Each utterance's objective: -inf if it has no path, and 0 for padding."""
        return batched.objectives(self, model, batch)

    def evaluate(
        self, scores: Float[Array, "utterance frame pdf"], log_transitions: Array, batch: Batch
    ) -> Float[Array, " utterance"]:
        """`objectives`, from scores that are already at hand."""
        return batched.evaluate(self, scores, log_transitions, batch)

    def sizes(self, batch: Batch) -> Float[Array, " utterance"]:
        """Each utterance's `size`, times its weight."""
        return batched.sizes(self, batch)

    def loss(self, model: Scorer, batch: Batch) -> Scalar:
        """Minus the mean objective, to be minimised. It is inf if an utterance has no path."""
        return batched.loss(self, model, batch)

    def check(self, batch: Batch, *, prepared: bool = True) -> None:
        """Raise `JhmmError` if the batch lacks anything that the criterion needs."""
        batched.check(self, batch, prepared=prepared)

    @property
    def rivals_needed(self) -> str | None:
        return self.competitors if self.discriminative or self.competitors == "units" else None

    @property
    def needs_preparing(self) -> bool:
        return batched.needs_preparing(self)

    def view(self, batch: Batch) -> Batch:
        return batched.narrow(self, batch)

    def wanted_pdfs(self, batch: Batch, num_pdfs: int) -> Bool[Array, "utterance *block pdf"]:
        return batched.wanted_pdfs(self, batch, num_pdfs)
