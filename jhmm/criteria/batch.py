"""What a criterion is given."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jhmm.graphs.graph import Graph


class Graphs(eqx.Module):
    """One utterance's correct paths and all possible paths, and how many of its frames are real."""

    reference: Graph
    competitors: Graph
    length: Int[Array, ""]


class Batch(eqx.Module):
    """Utterances padded to one shape. A row that is all padding has weight 0 and index -1."""

    features: Float[Array, "utterance frame dim"]
    length: Int[Array, " utterance"]
    weight: Float[Array, " utterance"]
    index: Int[Array, " utterance"]  # positions in the list that was batched
    reference: Graph  # stacked
    competitors: Graph | None  # one for all utterances

    @property
    def mask(self) -> Bool[Array, "utterance frame"]:
        return jnp.arange(self.features.shape[1], dtype=self.length.dtype)[None] < self.length[:, None]

    @property
    def frames(self) -> Float[Array, "utterance frame dim"]:
        """The features, with whatever is in the padding replaced by a real frame."""
        return jnp.where(self.mask[..., None], self.features, self.features[:1, :1])

    def reference_pdfs(self, num_pdfs: int) -> Bool[Array, "utterance pdf"]:
        """Which pdfs each utterance's transcript uses."""
        rows = jnp.arange(len(self.length))[:, None]
        return jnp.zeros((len(rows), num_pdfs), bool).at[rows, self.reference.pdf].set(True)

    def with_transitions(self, log_probabilities: Float[Array, " transition"]) -> "Batch":
        return dataclasses.replace(
            self,
            reference=self.reference.with_transitions(log_probabilities),
            competitors=self.competitors and self.competitors.with_transitions(log_probabilities),
        )

    def map(
        self, function: Callable[[Array, Graphs], Any], scores: Float[Array, "utterance frame pdf"]
    ) -> Any:
        """Apply a function of one utterance to all. Without competitors, the reference is all there is."""

        def one(scores: Array, reference: Graph, length: Array) -> Any:
            return function(scores, Graphs(reference, self.competitors or reference, length))

        return jax.vmap(one)(scores, self.reference, self.length)
