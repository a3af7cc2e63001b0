"""What a criterion is given."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jhmm.graphs.graph import Edges, Graph
from jhmm.graphs.schedule import PIECE
from jhmm.inference.window import Windows
from jhmm.model.mixtures import Mixtures
from jhmm.model.packed import Packed


class Segments(eqx.Module):
    """An utterance cut into units."""

    starts: Bool[Array, "*utterance frame"]
    ends: Int[Array, "*utterance frame"]  # on a segment's last frame its unit, and elsewhere -1
    num_units: int = eqx.field(static=True)
    # With trees, the pdf that each state of each unit would have among the segment's neighbours.
    pdfs: Int[Array, "*utterance frame state"] | None = None

    def of_states(self, scores: Float[Array, "frame pdf"]) -> Float[Array, "frame state"]:
        return scores if self.pdfs is None else jnp.take_along_axis(scores, self.pdfs, 1)


class FrameLabels(eqx.Module):
    """An alignment that holds for all iterations."""

    pdfs: Int[Array, "*utterance frame"]  # -1 in padding, and for a pdf that the scores lack
    units: Int[Array, "*utterance frame"]  # -1 in padding
    begins: Bool[Array, "*utterance frame"]  # whether a unit does


class Graphs(eqx.Module):
    """What a criterion is given with one utterance's scores: its correct paths and all possible paths.

    Attributes:
        reference: the transcript's paths.
        competitors: all possible paths. In a batch that has none, they are the reference.
        length: how many of the frames are real. The rest are padding.
        pdf_units: `[pdf]`, the unit that each pdf belongs to.
        segments: the utterance cut into units, for a criterion whose competitors are "units".
        held: what `Criterion.hold` returned.
        labels: on a lattice, the alignment that it was marked with.
    """

    reference: Graph
    competitors: Graph
    length: Int[Array, ""]
    pdf_units: Int[Array, " pdf"] | None = None
    segments: Segments | None = None
    held: Any = None
    labels: FrameLabels | None = None

    def mask(self, frames: int) -> Bool[Array, " frame"]:
        """Which of so many frames are not padding."""
        return jnp.arange(frames, dtype=self.length.dtype) < self.length


class Batch(eqx.Module):
    """Utterances padded to one shape, with their graphs. `make_batches` makes these.

    A row that is all padding has weight 0 and index -1. With `windows`, the rows are consecutive windows of
    long recordings.

    Attributes:
        features: `[utterance, frame, dim]`.
        length: `[utterance]`, how many frames are real.
        weight: `[utterance]`, how many times each counts.
        index: `[utterance]`, positions in the list that was batched.
        reference: the transcripts' graphs, stacked.
        competitors: one graph for all utterances, or their lattices stacked, or None.
        pdf_units: `[pdf]`, the unit that each pdf belongs to.
        segments: the utterances cut into units, for a criterion whose competitors are "units".
        held: what `Criterion.hold` returned for each utterance. `prepare` sets it.
        columns: `[utterance, column]`, the pdfs in each one's graphs, if they are few.
        scores: `[utterance, frame, pdf]`, the mixtures' scores, if one pass needs them twice.
        labels: on lattices, the alignments that they were marked with.
        backend: the one that laid the batch out. `Backend.lay_out` sets it.
    """

    features: Float[Array, "utterance frame dim"]
    length: Int[Array, " utterance"]
    weight: Float[Array, " utterance"]
    index: Int[Array, " utterance"]
    reference: Graph
    competitors: Graph | None
    pdf_units: Int[Array, " pdf"] | None = None
    segments: Segments | None = None
    held: Any = None
    windows: Windows | None = None
    edges: tuple[Edges, ...] | None = None  # each row's, in the reference and then in the competitors
    columns: Int[Array, "utterance column"] | None = None
    scores: Float[Array, "utterance frame pdf"] | None = None
    labels: FrameLabels | None = eqx.field(default=None, kw_only=True)
    backend: Any = eqx.field(static=True, default=None, kw_only=True)

    @property
    def mask(self) -> Bool[Array, "utterance frame"]:
        """Which frames are not padding, `[utterance, frame]`."""
        return jnp.arange(self.features.shape[1], dtype=self.length.dtype)[None] < self.length[:, None]

    @property
    def frames(self) -> Float[Array, "utterance frame dim"]:
        """The features, with whatever is in the padding replaced by a real frame."""
        return jnp.where(self.mask[..., None], self.features, self.features[:1, :1])

    def pack(self, mixtures: Mixtures) -> Packed:
        """The mixtures in the form in which this batch's backend scores them."""
        return self.backend.pack(mixtures) if self.backend else Packed.of(mixtures)

    def reference_pdfs(self, num_pdfs: int) -> Bool[Array, "utterance pdf"]:
        """Which pdfs each utterance's transcript uses."""
        rows = jnp.arange(len(self.length))[:, None]
        return jnp.zeros((len(rows), num_pdfs), bool).at[rows, self.reference.pdf].set(True)

    @property
    def lattices(self) -> bool:
        """Whether the competitors are lattices, one for each utterance."""
        return self.competitors is not None and self.competitors.schedule is not None

    def active_pdfs(self, num_pdfs: int) -> Bool[Array, "utterance block pdf"]:
        """Which pdfs each utterance's lattice uses, in each piece of its schedule."""

        def one(graph: Graph) -> Array:
            assert graph.schedule
            empty = jnp.zeros((-(-self.features.shape[1] // PIECE), num_pdfs), bool)
            return empty.at[graph.schedule.pieces, graph.pdf[graph.schedule.state]].set(True, mode="drop")

        assert self.competitors
        return jax.vmap(one)(self.competitors)

    def narrowed(self) -> "Batch":
        """For scores that have only each utterance's `columns`."""
        if (columns := self.columns) is None:
            return self

        def narrow(graph: Graph) -> Graph:
            pdf = jax.vmap(jnp.searchsorted)(columns, graph.pdf).astype(jnp.int32)
            return dataclasses.replace(graph, pdf=pdf, num_pdfs=columns.shape[1])

        labels = self.labels
        if labels is not None:
            found = jax.vmap(jnp.searchsorted)(columns, labels.pdfs).astype(jnp.int32)
            present = jnp.take_along_axis(columns, found, 1, mode="clip") == labels.pdfs
            labels = dataclasses.replace(labels, pdfs=jnp.where(present, found, -1))
        return dataclasses.replace(
            self,
            labels=labels,
            reference=narrow(self.reference),
            competitors=self.competitors and narrow(self.competitors),
            pdf_units=None if self.pdf_units is None else jnp.take(self.pdf_units, columns, mode="clip"),
        )

    def with_transitions(self, log_probabilities: Float[Array, " transition"]) -> "Batch":
        """The same batch with a model's `log_transitions` in its graphs."""
        return dataclasses.replace(
            self,
            reference=self.reference.with_transitions(log_probabilities),
            competitors=self.competitors and self.competitors.with_transitions(log_probabilities),
        )

    def map(self, function: Callable[..., Any], *arrays: Array) -> Any:
        """Apply `function(*arrays, graphs)` to each utterance. Absent competitors are the reference."""

        def one(
            competitors: Graph | None, units: Any, arrays: Any, reference: Graph, edges: Any, *more: Any
        ) -> Any:
            sides = [graph for graph in (reference, competitors) if graph is not None]
            sides = list(map(Graph.within, sides, edges)) if edges else sides
            return function(*arrays, Graphs(sides[0], sides[-1], more[0], units, *more[1:]))

        axes = 0 if self.lattices else None, 0 if getattr(self.pdf_units, "ndim", 1) > 1 else None
        mapped = arrays, self.reference, self.edges, self.length, self.segments, self.held, self.labels
        return jax.vmap(one, (*axes, *[0] * len(mapped)))(self.competitors, self.pdf_units, *mapped)
