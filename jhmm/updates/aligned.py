"""Statistics of frames whose pdfs are known. Sorted by pdf, they take two small matrix products a block."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Scalar

from jhmm import loops
from jhmm.model.mixtures import PRECISION, Mixtures, expand
from jhmm.updates.statistics import Moments

ROWS, GROUP, GROUPS = 64, 32, 32  # frames in a block, blocks that fit the cache, and such groups in one call


class Blocks(NamedTuple):
    """Frames in blocks of one pdf each. Padding has no weight.

    Frames that are twice as wide as the mixtures' have two kinds of features. The first shares each frame
    among the Gaussians, and the moments are of the second.
    """

    frames: Float[Array, "group block row dim"]
    weights: Float[Array, "group block row"]
    pdfs: Int[Array, "group block"]


def sort_by_pdf(frames: np.ndarray, pdfs: np.ndarray, weights: np.ndarray) -> list[Blocks]:
    """All the results have one shape. Common pdfs, which have the most Gaussians, come first."""
    ranked = np.argsort(-np.bincount(pdfs), kind="stable").astype(np.int32)
    pdfs = np.argsort(ranked)[pdfs]
    order, counts = np.argsort(pdfs, kind="stable"), np.bincount(pdfs)
    blocks = -(-counts // ROWS)
    padding = np.cumsum(blocks * ROWS - counts) - (blocks * ROWS - counts)  # before each pdf
    places = np.arange(len(order)) + padding[pdfs[order]]
    total = -(-blocks.sum() // (GROUP * GROUPS)) * GROUP * GROUPS
    rows, kept = np.zeros(total * ROWS, int), np.zeros(total * ROWS, frames.dtype)
    rows[places], kept[places] = order, weights[order]
    used = np.repeat(ranked[: len(counts)], blocks)
    owners = np.pad(used, (0, total - len(used)), "edge").reshape(-1, GROUPS, GROUP)
    parts = zip(rows.reshape(*owners.shape, ROWS), kept.reshape(*owners.shape, ROWS), owners, strict=True)
    return [Blocks(frames[chosen], *rest) for chosen, *rest in parts]  # type: ignore[arg-type]


@jax.jit
def aligned_moments(
    mixtures: Mixtures, table: Int[Array, "pdf member"], blocks: Blocks
) -> tuple[Moments, Scalar]:
    """The moments, and the frames' weighted log-likelihood. `table` is `members` of the mixtures' pdfs."""
    coefficients, centre = mixtures.coefficients(), mixtures.centre

    def add(sums: Array, group: Blocks) -> tuple[Array, Array]:
        gaussians, terms = table[group.pdfs], expand(group.frames[..., : mixtures.dim], centre)
        joint = jnp.einsum(
            "bgk,brk->bgr", coefficients.at[gaussians].get(mode="clip"), terms, precision=PRECISION
        )
        joint = jnp.where((gaussians < len(coefficients))[:, :, None], joint, -jnp.inf)
        peak = joint.max(1)
        shares = jnp.exp(joint - peak[:, None])
        total = shares.sum(1)
        posteriors = shares * (group.weights / total)[:, None]
        new = jnp.einsum(
            "bgr,brk->bgk",
            posteriors,
            expand(group.frames[..., -mixtures.dim :], centre),
            precision=PRECISION,
        )
        return sums.at[gaussians].add(new, mode="drop"), (group.weights * (peak + jnp.log(total))).sum()

    sums, scores = loops.scan(add, jnp.zeros_like(coefficients), blocks)
    return Moments.of(sums), scores.sum()
