"""Grow mixtures by splitting their heaviest Gaussians."""

import dataclasses
import heapq
import math
from collections.abc import Mapping

import jax
import numpy as np
from numpy.typing import ArrayLike

from jhmm.model.mixtures import Mixtures

STEP = 0.2  # how far each half moves, on average, in standard deviations


def split_mixtures(
    mixtures: Mixtures,
    occupancy: ArrayLike,
    total: int,
    *,
    power: float = 0.25,
    min_occupancy: float = 20.0,
    seed: int = 0,
    fixed: Mapping[int, int] | None = None,
) -> Mixtures:
    """Grow to `total` Gaussians, shared among the pdfs in proportion to their occupancy to `power`.

    `occupancy` has an entry for each Gaussian. A pdf stops growing before its Gaussians would average
    fewer than `min_occupancy` frames, so there may be fewer than `total`. Spare slots are used first.
    The pdfs in `fixed` grow to the sizes given there, before any other and no further.
    """
    pdfs = mixtures.num_pdfs
    frames = np.bincount(np.asarray(mixtures.pdf), np.asarray(occupancy), pdfs + 1)[:pdfs]
    used = mixtures.num_gaussians
    grown = mixtures.with_slots(max(total, len(mixtures.pdf)))
    means, log_variances, logits, owner = (
        np.array(array) for array in (grown.means, grown.log_variances, grown.weight_logits, grown.pdf)
    )
    sizes, random = np.bincount(owner, minlength=pdfs)[:pdfs], np.random.default_rng(seed)

    fixed = fixed or {}

    def claim(pdf: int) -> tuple[float, int]:
        return -math.inf if pdf in fixed else -(frames[pdf] ** power) / sizes[pdf], pdf

    queue = list(map(claim, range(pdfs)))
    heapq.heapify(queue)
    while queue and used < total:
        _, pdf = heapq.heappop(queue)
        if frames[pdf] < min_occupancy * (sizes[pdf] + 1) or sizes[pdf] >= fixed.get(pdf, math.inf):
            continue
        heaviest = np.argmax(np.where(owner == pdf, logits, -np.inf))
        step = STEP * np.exp(0.5 * log_variances[heaviest]) * random.standard_normal(mixtures.dim)
        logits[heaviest] -= math.log(2)
        for array in (means, log_variances, logits, owner):
            array[used] = array[heaviest]
        means[used] += step
        means[heaviest] -= step
        used += 1
        sizes[pdf] += 1
        heapq.heappush(queue, claim(pdf))

    means, log_variances, logits, owner = jax.device_put((means, log_variances, logits, owner))
    split = dataclasses.replace(
        grown, means=means, log_variances=log_variances, weight_logits=logits, pdf=owner
    )
    return split.with_slots(len(mixtures.pdf))
