"""Share a discriminative update's statistics among Gaussians that are alike.

Only about a tenth of the frames count for or against anything, which leaves each Gaussian of a large model a
handful. But the Gaussians of one unit that lie close together are confused in the same ways.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jhmm.model.acoustic import AcousticModel
from jhmm.model.mixtures import PRECISION
from jhmm.updates.statistics import Moments

# A neighbour counts by a sum of `share * exp(-distance / (width * reach))`. The distance is the mean squared
# difference of the two means, in the model's average standard deviations. Chosen on LibriSpeech's dev data.
KERNELS = {1.0: 0.9, 3.3: 0.1}  # width: share
MOST_CHANGE = 0.7  # in a log variance, in one step
BLOCK = 256  # Gaussians


def pooled_step(
    model: AcousticModel,
    net: Moments,
    counts: Float[Array, " gaussian"],
    reach: float,
    d: Callable[[Array], Array],
) -> Moments:
    """Moments whose fit moves each mean and log variance by its neighbourhood's natural gradient, over D.

    That is EBW's step to the first order. It keeps variances positive at any D, where EBW's least D would
    follow the noisiest dimension. `net` is about each Gaussian's own mean, and `d` takes the pooled `counts`.
    """
    variances = model.mixtures.variances
    gradients = net.first / jnp.sqrt(variances), net.second / variances - net.occupancy[:, None]
    sums = _smoothed(model, jnp.concatenate([*gradients, counts[:, None]], 1), reach)
    total = d(sums[:, -1])
    shift, change = jnp.split(sums[:, :-1] / jnp.where(total > 0, total, 1)[:, None], 2, 1)
    squares = jnp.exp(jnp.clip(change, -MOST_CHANGE, MOST_CHANGE)) + shift**2
    return Moments(total, total[:, None] * shift * jnp.sqrt(variances), total[:, None] * squares * variances)


def _smoothed(
    model: AcousticModel, terms: Float[Array, "gaussian term"], reach: float
) -> Float[Array, "gaussian term"]:
    """The Gaussians are sorted by unit, so that a block of them meets only the blocks that share a unit."""
    mixtures, count, spare = model.mixtures, len(terms), len(model.units)
    used = (mixtures.pdf < mixtures.num_pdfs)[:, None]
    units = model.pdf_units.at[mixtures.pdf].get(mode="fill", fill_value=spare)
    points = (mixtures.means - mixtures.centre[None]) / jnp.sqrt(
        mixtures.dim * mixtures.variances.mean(0, where=used, keepdims=True)
    )
    order, blocks = jnp.argsort(units), -(-count // BLOCK)
    places = jnp.pad(order, (0, blocks * BLOCK - count), constant_values=count).reshape(blocks, BLOCK)
    units = units.at[places].get(mode="fill", fill_value=spare)
    points, terms = (array.at[places].get(mode="fill", fill_value=0) for array in (points, terms))
    squares = (points**2).sum(2)

    def of_block(row: Array) -> Array:
        def add(column: Array, total: Array) -> Array:
            products = jnp.matmul(points[row], points[column].T, precision=PRECISION)
            distance = jnp.maximum(squares[row][:, None] + squares[column][None] - 2 * products, 0)
            weights = sum(share * jnp.exp(-distance / (width * reach)) for width, share in KERNELS.items())
            weights = jnp.where(units[row][:, None] == units[column][None], weights, 0)
            return total + jnp.matmul(weights, terms[column], precision=PRECISION)

        first, last = (units[:, -1] < units[row, 0]).sum(), (units[:, 0] <= units[row, -1]).sum()
        return jax.lax.fori_loop(first, last, add, jnp.zeros_like(terms[0]))

    sums = jax.lax.map(of_block, jnp.arange(blocks))
    return sums.reshape(blocks * BLOCK, -1)[jnp.argsort(order)]
