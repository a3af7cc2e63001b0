"""One utterance's scores, for the few pdfs that a search asks for on each frame."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jhmm.backends.cpu.kernels import at, put
from jhmm.backends.cpu.tiles import Tiled
from jhmm.model.packed import Packed

RUN = 16  # frames that a pdf is scored on at once
Columns = Float[Array, "frame column"]


class OnDemand:
    """Scores have a column for each of `pdfs`. They lack the state weights, which are in `scales`."""

    def __init__(
        self,
        packed: Packed,
        state_weights: Float[Array, " pdf"],
        frames: Float[Array, "frame dim"],
        length: Int[Array, ""],
        pdfs: Int[Array, " column"],
        garbage: Float[Array, " frame"] | None = None,
    ) -> None:
        """`garbage` has the scores of the pdf after the last."""
        assert isinstance(packed, Tiled)
        real = jnp.arange(len(frames), dtype=length.dtype)[:, None] < length
        self.packed, self.pdfs = packed, pdfs
        self.terms = packed.terms(jnp.where(real, frames, packed.centre[None].astype(frames.dtype)))
        self.scales = state_weights.at[pdfs].get(mode="clip").astype(self.terms.dtype)
        self.unknown = jnp.full((len(frames), len(pdfs)), -jnp.inf, self.terms.dtype)
        if garbage is not None:
            given = pdfs == packed.num_pdfs
            self.scales = jnp.where(given, 1, self.scales)
            self.unknown = jnp.where(given[None], garbage[:, None].astype(self.terms.dtype), self.unknown)

    def fill(self, scores: Columns, frame: Array, column: Array) -> Columns:
        """Score a column from this frame on, for some frames."""
        terms = lax.dynamic_slice_in_dim(
            self.terms, frame, min(RUN, len(scores)), allow_negative_indices=False
        )
        return put(scores, self.packed.mixture(at(self.pdfs, column), terms)[:, None], frame, column)

    def add(
        self, sums: Float[Array, "gaussian term"], scores: Columns, weights: Columns
    ) -> Float[Array, "gaussian term"]:
        """As `Packed.add`."""
        return self.packed.add_terms(sums, self.terms[None], scores[None], weights[None], self.pdfs[None])
