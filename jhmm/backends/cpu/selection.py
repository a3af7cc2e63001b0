"""The even mixture of all pdfs, from a few of its Gaussians on each frame.

This is Bocchieri's Gaussian selection ("Vector Quantization for the Efficient Computation of Continuous
Density Likelihoods"). The Gaussians are clustered, and each cluster is merged into one. A cluster that
is near the frame's best has its members scored, and any other counts as its merged Gaussian.
"""

import hashlib
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy.sparse import csr_array

from jhmm import loops
from jhmm.backends.cpu.eager import NEGLIGIBLE, EagerMixtures
from jhmm.backends.cpu.kernels import at, cpu, native_loop, put, read, unsigned
from jhmm.backends.cpu.tiles import VECTOR, Tiled
from jhmm.graphs.arc_tables import integers
from jhmm.model.mixtures import PRECISION
from jhmm.model.packed import Packed

FEWEST = 4000  # Gaussians. Fewer are scored sooner than they are selected.
CLUSTERS = 2.0  # times the root of the Gaussians
ROUNDS = 4  # of k-means
BEAM = 8.0  # nats below the best cluster. On speech, that leaves an error of about 0.3 nats a frame.
SPAN, TILE = 4096, 32  # frames in a call of the kernel, and those that a cluster is scored on at once
_latest: dict[bytes, "Selection"] = {}


class Selection(NamedTuple):
    merged: Float[Array, "cluster padded_term"]
    members: Tiled  # Its pdfs are the clusters, and then the rivals.

    def scores(self, frames: Float[np.ndarray, "frame dim"]) -> Float[np.ndarray, " frame"]:
        """Those of the even mixture, or of a rival where that is better."""
        results = []
        for start in range(0, len(frames), SPAN):
            block, count = (
                np.zeros((SPAN, frames.shape[1]), self.merged.dtype),
                min(SPAN, len(frames) - start),
            )
            block[:count] = frames[start : start + SPAN]
            results.append(np.asarray(_scores(self, block, np.uint32(count), np.float32(BEAM)))[:count])
        return np.concatenate(results)


def selection_for(mixtures: EagerMixtures, rivals: Bool[np.ndarray, " pdf"]) -> Selection | None:
    """None for a small model. Clustering takes longer than aligning a sentence, so the last one is kept."""
    if len(mixtures.coefficients) < FEWEST:
        return None
    key = hashlib.sha1(
        b"".join(part.tobytes() for part in (*mixtures, rivals)), usedforsecurity=False
    ).digest()
    selection = _latest.get(key) or _clustered(mixtures, rivals)
    _latest.clear()
    _latest[key] = selection
    return selection


def _clustered(mixtures: EagerMixtures, rivals: np.ndarray) -> Selection:
    rows, sizes = mixtures.coefficients.astype(float), np.diff(mixtures.bounds)
    dim, count = len(mixtures.centre), round(CLUSTERS * math.sqrt(len(rows)))
    rows[:, -1] -= math.log(len(sizes))
    variances = -0.5 / rows[:, dim:-1]
    means = rows[:, :dim] * variances
    weights = np.exp(rows[:, -1] - _constants(means, variances)) + 1e-30
    expected = np.column_stack([means, variances + means**2, np.ones(len(rows))])  # each Gaussian's terms
    # Gaussians come pdf after pdf, and pdfs unit after unit, so runs of them are a fair start.
    cluster, parts = (
        np.arange(len(rows)) * count // len(rows),
        np.array_split(expected.astype(np.float32), 16),
    )
    for _ in range(ROUNDS):
        merged = _merged(cluster, weights, expected)[0].astype(np.float32)
        cluster = np.unique(
            np.concatenate([(part @ merged.T).argmax(1) for part in parts]), return_inverse=True
        )[1]
    merged, totals = _merged(cluster, weights, expected)
    merged[:, -1] += np.log(totals)
    rows = np.vstack(
        [rows[np.argsort(cluster, kind="stable")], mixtures.coefficients[np.repeat(rivals, sizes)]]
    )
    sizes, dtype = np.append(np.bincount(cluster), sizes[rivals]), mixtures.coefficients.dtype
    groups = np.repeat(np.arange(len(sizes)), sizes), np.arange(len(rows)), np.append(0, np.cumsum(sizes))
    with jax.default_device(cpu()):
        arrays = jax.device_put((rows.astype(dtype), mixtures.centre, *map(integers, groups)))
        merged = np.pad(merged, ((0, 0), (0, -merged.shape[1] % VECTOR))).astype(dtype)
        return jax.device_put(Selection(jnp.asarray(merged), Tiled.of_packed(Packed(*arrays))), cpu())


@jax.jit
def _scores(selection: Selection, frames: Float[Array, "frame dim"], count: Array, beam: Array) -> Array:
    members, clusters = selection.members, len(selection.merged)
    terms = members.terms(frames)
    rough = jnp.matmul(selection.merged, terms.T, precision=PRECISION)
    peaks = rough.max(0)
    near = rough > (peaks - beam.astype(peaks.dtype))[None]
    sums = jnp.where(near, 0, jnp.exp(rough - peaks[None])).sum(0)

    def refine(cluster: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        def note(frame: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            return put(carry[0], frame, carry[1]), carry[1] + unsigned(at(near, cluster, frame))

        def add_tile(number: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            first = number * TILE

            def gather(place: Array, tile: Array) -> Array:
                return put(tile, at(terms, at(chosen, place)), place - first)

            def add(place: Array, sums: Array) -> Array:
                frame = at(chosen, place)
                term = jnp.exp(jnp.minimum(at(exact, place - first) - at(peaks, frame), -NEGLIGIBLE))
                return put(sums, read(sums, frame) + term, frame)

            last = jnp.minimum(first + TILE, listed)
            tile = loops.fori_loop(first, last, gather, carry[0])
            exact = members.mixture(cluster, tile)
            return tile, loops.fori_loop(first, last, add, carry[1])

        chosen, listed = loops.fori_loop(unsigned(0), count, note, (carry[0], unsigned(0)))
        return chosen, *loops.fori_loop(unsigned(0), (listed + (TILE - 1)) // TILE, add_tile, carry[1:])

    def rival(number: Array, best: Array) -> Array:
        block = number // rivals
        scores = members.mixture(clusters + number % rivals, at(blocks, block))
        return put(best, jnp.maximum(at(best, block), scores), block)

    sums = native_loop(clusters, refine, (jnp.zeros(SPAN, jnp.uint32), terms[:TILE], sums))[2]
    best, blocks = (peaks + jnp.log(sums)).reshape(-1, TILE), terms.reshape(-1, TILE, terms.shape[1])
    if rivals := members.num_pdfs - clusters:
        best = native_loop(rivals * ((count + (TILE - 1)) // TILE), rival, best)
    return best.ravel()


def _constants(means: np.ndarray, variances: np.ndarray) -> np.ndarray:
    return -0.5 * (np.log(2 * np.pi * variances) + means**2 / variances).sum(1)


def _merged(cluster: np.ndarray, weights: np.ndarray, expected: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients of the Gaussian with each cluster's moments, and each cluster's weight."""
    sums = csr_array((weights, (cluster, np.arange(len(cluster))))) @ expected
    means, squares = np.split(sums[:, :-1] / sums[:, -1:], 2, 1)
    variances = squares - means**2
    return np.column_stack([means / variances, -0.5 / variances, _constants(means, variances)]), sums[:, -1]
