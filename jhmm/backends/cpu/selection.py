"""The even mixture of all pdfs, from a few of its Gaussians on each frame.

This is Bocchieri's Gaussian selection ("Vector Quantization for the Efficient Computation of Continuous
Density Likelihoods"). The Gaussians are clustered, and each cluster is merged into one. A cluster that
is near the frame's best has its members scored, and any other counts as its merged Gaussian.
"""

import hashlib
import math

import numpy as np
from jaxtyping import Float
from scipy.sparse import csr_array

from jhmm.backends.cpu.eager import NEGLIGIBLE, EagerMixtures

GAUSSIANS, FRAMES = 96, 32  # in one product
FEWEST = 4000  # Gaussians. Fewer are scored sooner than they are selected.
CLUSTERS = 2.0  # times the root of the Gaussians
ROUNDS = 4  # of k-means
BEAM = 8.0  # nats below the best cluster. On speech, that leaves an error of about 0.3 nats a frame.
_latest: dict[bytes, "Selection"] = {}


def selection_for(mixtures: EagerMixtures) -> "Selection | None":
    """Clustering takes longer than aligning a sentence, so the last model's is kept."""
    if len(mixtures.coefficients) < FEWEST:
        return None
    key = hashlib.sha1(b"".join(part.tobytes() for part in mixtures), usedforsecurity=False).digest()
    selection = _latest.get(key) or Selection(mixtures)
    _latest.clear()
    _latest[key] = selection
    return selection


class Selection:
    def __init__(self, mixtures: EagerMixtures) -> None:
        self._centre, rows = mixtures.centre, mixtures.coefficients.astype(float)
        dim, count = len(self._centre), round(CLUSTERS * math.sqrt(len(rows)))
        rows[:, -1] -= math.log(len(mixtures.bounds) - 1)
        variances = -0.5 / rows[:, dim:-1]
        means = rows[:, :dim] * variances
        weights = np.exp(rows[:, -1] - _constants(means, variances)) + 1e-30
        expected = np.column_stack([means, variances + means**2, np.ones(len(rows))])  # each Gaussian's terms
        # Gaussians come pdf after pdf, and pdfs unit after unit, so runs of them are a fair start.
        cluster, blocks = np.arange(len(rows)) * count // len(rows), _in_blocks(expected.astype(np.float32))
        for _ in range(ROUNDS):
            nearest = _products(_merged(cluster, weights, expected)[0].astype(np.float32), blocks).argmax(1)
            cluster = np.unique(nearest.ravel()[: len(rows)], return_inverse=True)[1]
        merged, totals = _merged(cluster, weights, expected)
        merged[:, -1] += np.log(totals)
        order, dtype = np.argsort(cluster, kind="stable"), mixtures.coefficients.dtype
        self._merged = merged.astype(dtype)
        self._members = np.split(rows[order].astype(dtype), np.cumsum(np.bincount(cluster))[:-1])

    def scores(self, frames: Float[np.ndarray, "frame dim"]) -> Float[np.ndarray, " frame"]:
        """Each cluster is visited once, so give many frames at a time."""
        centred = (frames - self._centre).astype(self._merged.dtype, copy=False)
        terms = np.column_stack([centred, centred**2, np.ones_like(centred[:, :1])])
        rough = _products(self._merged, _in_blocks(terms))
        peaks = rough.max(1)
        rough -= peaks[:, None]
        near = rough > -BEAM
        np.copyto(rough, NEGLIGIBLE, where=near)
        sums, peaks = (part.ravel()[: len(terms)] for part in (_sums_of_exponentials(rough), peaks))
        for members, flags in zip(self._members, near.swapaxes(0, 1), strict=True):
            if len(chosen := np.flatnonzero(flags.ravel()[: len(terms)])):
                joint = _products(members, _in_blocks(terms[chosen]))
                joint -= np.resize(peaks[chosen], joint[:, :1].shape)
                sums[chosen] += _sums_of_exponentials(joint).ravel()[: len(chosen)]
        return peaks + np.log(sums)


def _in_blocks(terms: Float[np.ndarray, "frame term"]) -> Float[np.ndarray, "block term frame"]:
    """The last is filled up with the first frames."""
    return np.resize(terms, (-(-len(terms) // FRAMES), FRAMES, terms.shape[1])).swapaxes(1, 2)


def _products(rows: np.ndarray, blocks: np.ndarray) -> Float[np.ndarray, "block row frame"]:
    """In products so small that OpenBLAS starts no threads."""
    joint = np.empty((len(blocks), len(rows), FRAMES), rows.dtype)
    for first in range(0, len(rows), GAUSSIANS):
        np.matmul(rows[first : first + GAUSSIANS], blocks, out=joint[:, first : first + GAUSSIANS])
    return joint


def _sums_of_exponentials(joint: Float[np.ndarray, "block row frame"]) -> Float[np.ndarray, "block frame"]:
    return np.exp(joint.clip(NEGLIGIBLE, -NEGLIGIBLE, out=joint), out=joint).sum(1)


def _constants(means: np.ndarray, variances: np.ndarray) -> np.ndarray:
    return -0.5 * (np.log(2 * np.pi * variances) + means**2 / variances).sum(1)


def _merged(cluster: np.ndarray, weights: np.ndarray, expected: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients of the Gaussian with each cluster's moments, and each cluster's weight."""
    sums = csr_array((weights, (cluster, np.arange(len(cluster))))) @ expected
    means, squares = np.split(sums[:, :-1] / sums[:, -1:], 2, 1)
    variances = squares - means**2
    return np.column_stack([means / variances, -0.5 / variances, _constants(means, variances)]), sums[:, -1]
