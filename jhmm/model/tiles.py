"""Scores and weighted sums for a batch, computed only where they are needed.

On a CPU the work is cut into cache-sized tiles of frames by Gaussians, in loops whose trip counts
follow the data. Padding, spare Gaussians, pdfs outside a transcript and pdfs without weight then cost
nothing. Such loops do not suit an accelerator, which gets one dense product instead.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jhmm.model import loops
from jhmm.model.mixtures import PRECISION, Mixtures, expand

FRAMES = 64
GAUSSIANS = 128
Columns = Int[Array, "utterance column"] | None  # rising pdfs, padded with the number of pdfs


def batch_scores(
    mixtures: Mixtures,
    frames: Float[Array, "utterance frame dim"],
    length: Int[Array, " utterance"],
    wanted: Bool[Array, "utterance *block pdf"],
    columns: Columns = None,
) -> Float[Array, "utterance frame pdf"]:
    """Log-likelihoods of the wanted pdfs. Other entries, and padding, are finite but meaningless.

    What is wanted may differ between blocks of `FRAMES` frames. With `columns`, the pdf axis has only
    each utterance's own pdfs, here and in `batch_sums`.

    Differentiable in the mixtures but not in the frames, for which there is `Mixtures.scores`.
    """
    return _scores(
        *loops.varying(
            (mixtures.coefficients(), *lax.stop_gradient((mixtures, frames, length, wanted, columns)))
        )
    )


@jax.custom_vjp
def _scores(coefficients: Array, *arguments: Any) -> Array:
    return lax.platform_dependent(*arguments, cpu=tiled_scores, default=dense_scores)


def _scores_forward(coefficients: Array, mixtures: Mixtures, frames: Array, *rest: Any) -> tuple[Array, Any]:
    scores = _scores(coefficients, mixtures, frames, *rest)
    return scores, (mixtures, frames, scores, rest[-1])


def _scores_backward(saved: tuple[Mixtures, Array, Array, Columns], cotangent: Array) -> tuple[Any, ...]:
    """The gradient of the coefficients is the statistics."""
    return batch_sums(*saved[:3], cotangent[None], saved[3])[0], None, None, None, None, None


_scores.defvjp(_scores_forward, _scores_backward)


def batch_sums(
    mixtures: Mixtures,
    frames: Float[Array, "utterance frame dim"],
    scores: Float[Array, "utterance frame pdf"],
    weights: Float[Array, "side utterance frame pdf"],
    columns: Columns = None,
) -> Float[Array, "side gaussian term"]:
    """Sum `Mixtures.expand(frames)`, sharing each pdf's weight among its Gaussians by their posteriors."""
    arguments = mixtures, frames, scores, weights, columns
    return lax.platform_dependent(*arguments, cpu=tiled_sums, default=dense_sums)


def dense_scores(
    mixtures: Mixtures, frames: Array, length: Array, wanted: Array, columns: Columns = None
) -> Array:
    scores = mixtures.scores(frames.reshape(-1, mixtures.dim)).reshape(*frames.shape[:2], -1)
    return scores if columns is None else jnp.take_along_axis(scores, columns[:, None], 2, mode="clip")


def dense_sums(
    mixtures: Mixtures, frames: Array, scores: Array, weights: Array, columns: Columns = None
) -> Array:
    arrays = _owners(mixtures, len(frames), columns), mixtures.expand(frames), scores.swapaxes(1, 2)
    sums = jax.vmap(_sums, (None, 0, 0, 0, 1))(mixtures.coefficients(), *arrays, weights.swapaxes(2, 3))
    return jnp.stack(sums).sum(1)


def tiled_scores(
    mixtures: Mixtures, frames: Array, length: Array, wanted: Array, columns: Columns = None
) -> Array:
    coefficients, centre, blocks = mixtures.coefficients(), mixtures.centre, _blocks(frames)
    each, shape = len(blocks) // len(frames), (wanted.shape[-1], FRAMES)
    owners, wanted = _owners(mixtures, len(frames), columns), jnp.reshape(wanted, (len(frames), -1, shape[0]))

    def score_block(block: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        (joint, scores), terms, utterance = carry, expand(blocks[block], centre), block // each
        gaussians, pdfs, count = _select(owners[utterance], wanted[utterance, block % wanted.shape[1]])

        def multiply(tile: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            joint, peak = carry
            rows = jnp.matmul(coefficients[gaussians[tile]], terms.T, precision=PRECISION)
            return lax.dynamic_update_index_in_dim(joint, rows, tile, 0), peak.at[pdfs[tile]].max(rows)

        def add(tile: Array, total: Array) -> Array:
            return total.at[pdfs[tile]].add(jnp.exp(joint[tile] - peak[pdfs[tile]]))

        joint, peak = loops.fori_loop(0, count, multiply, (joint, jnp.full(shape, -jnp.inf, joint.dtype)))
        total = loops.fori_loop(0, count, add, jnp.zeros(shape, joint.dtype))
        own = jnp.where(total == 0, 0, peak + jnp.log(total))
        return joint, lax.dynamic_update_index_in_dim(scores, own.T, block, 0)

    real = FRAMES * jnp.arange(each, dtype=length.dtype)[None] < length[:, None]
    dtype, tiles = jnp.result_type(frames, centre), -(-len(coefficients) // GAUSSIANS)
    empty = jnp.zeros((tiles, GAUSSIANS, FRAMES), dtype), jnp.zeros((len(blocks), *shape[::-1]), dtype)
    _, scores = _for_each(real.ravel(), score_block, empty)
    return scores.reshape(len(frames), each * FRAMES, -1)[:, : frames.shape[1]]


def tiled_sums(
    mixtures: Mixtures, frames: Array, scores: Array, weights: Array, columns: Columns = None
) -> Array:
    coefficients, centre = mixtures.coefficients(), mixtures.centre
    owners = _owners(mixtures, len(frames), columns)
    frames, scores, weights = _blocks(frames), _blocks(scores), jax.vmap(_blocks)(weights)
    # A pdf is passed over only if its weights would vanish in rounding beside the block's largest.
    largest = jnp.abs(weights).max((0, 2))
    wanted = largest > largest.max(1, keepdims=True) * jnp.finfo(largest.dtype).eps

    # Each side has its own array: XLA scatters into a stacked one at half the speed.
    def add_block(block: Array, sums: list[Array]) -> list[Array]:
        own = expand(frames[block], centre), scores[block].T, weights[:, block].swapaxes(1, 2)
        gaussians, pdfs, count = _select(owners[block // (len(frames) // len(owners))], wanted[block])

        def add(tile: Array, sums: list[Array]) -> list[Array]:
            chosen = gaussians[tile]
            new = _sums(coefficients[chosen], pdfs[tile], *own)
            return [side.at[chosen].add(term) for side, term in zip(sums, new, strict=True)]

        return loops.fori_loop(0, count, add, sums)

    empty = [jnp.zeros_like(coefficients, jnp.result_type(frames, centre))] * len(weights)
    return jnp.stack(_for_each(wanted.any(1), add_block, empty))


def _sums(
    coefficients: Float[Array, "gaussian term"],
    pdf: Int[Array, " gaussian"],
    terms: Float[Array, "frame term"],
    scores: Float[Array, "pdf frame"],
    weights: Float[Array, "side pdf frame"],
) -> list[Float[Array, "gaussian term"]]:
    joint = jnp.matmul(coefficients, terms.T, precision=PRECISION)
    # The cap keeps meaningless scores, which have no weight, from making inf * 0.
    posterior = jnp.where((pdf < len(scores))[:, None], jnp.exp(jnp.minimum(joint - scores[pdf], 0)), 0)
    return [jnp.matmul(posterior * side[pdf], terms, precision=PRECISION) for side in weights]


def _owners(mixtures: Mixtures, utterances: int, columns: Columns) -> Int[Array, "utterance gaussian"]:
    """Each Gaussian's column, or one past the last."""
    if columns is None:
        return jnp.broadcast_to(mixtures.pdf, (utterances, len(mixtures.pdf)))
    size, numbers = columns.shape[1], jnp.arange(columns.shape[1], dtype=jnp.int32)

    def one(columns: Array) -> Array:
        table = jnp.full(mixtures.num_pdfs, size, jnp.int32).at[columns].set(numbers, mode="drop")
        return jnp.append(table, size)[mixtures.pdf]

    return jax.vmap(one)(columns)


def _select(owner: Int[Array, " gaussian"], wanted: Bool[Array, " pdf"]) -> tuple[Array, Array, Array]:
    """The wanted pdfs' Gaussians and their pdfs, both `[tile, slot]`, and the number of tiles in use."""
    chosen = jnp.append(wanted, False)[owner]
    order, count = _positions(chosen, len(chosen) + -len(chosen) % GAUSSIANS)
    order = order.reshape(-1, GAUSSIANS)
    return order, jnp.append(owner, len(wanted))[order], -(-count // GAUSSIANS)


def _for_each(chosen: Bool[Array, " block"], body: Callable[[Array, Any], Any], carry: Any) -> Any:
    order, count = _positions(chosen, len(chosen))
    return loops.fori_loop(0, count, lambda step, carry: body(order[step], carry), carry)


def _positions(chosen: Bool[Array, " item"], size: int) -> tuple[Array, Array]:
    """The chosen items, padded with one past the last, and their number. `nonzero` takes twice as long."""
    items, counts = jnp.arange(len(chosen), dtype=jnp.int32), jnp.cumsum(chosen, dtype=jnp.int32)
    order = jnp.full(size, len(chosen), jnp.int32).at[jnp.where(chosen, counts - 1, size)].set(items)
    return order, counts[-1]


def _blocks(values: Float[Array, "utterance frame item"]) -> Float[Array, "block frame item"]:
    padded = jnp.pad(values, ((0, 0), (0, -values.shape[1] % FRAMES), (0, 0)))
    return padded.reshape(-1, FRAMES, values.shape[2])
