"""How much each part of a path's score counts. Discriminative training learns it; ML leaves it at 1."""

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Scalar

from jhmm.model.mixtures import Mixtures


class Weighting(eqx.Module):
    """`states` multiplies each pdf's log-likelihood, and `transitions`, R, every log transition
    probability (Wolfertstetter and Ruske, eq. 15).

    `dimensions` has Omar and Ramaswamy's weights. With their normalisation (eq. 10) a weight w is exactly
    a variance divided by w, so the mixtures already hold their effect and this is the record of it.
    """

    states: Float[Array, " pdf"]
    transitions: Scalar
    dimensions: Float[Array, "pdf dim"]

    @classmethod
    def neutral(cls, mixtures: Mixtures) -> "Weighting":
        shapes = (mixtures.num_pdfs,), (), (mixtures.num_pdfs, mixtures.dim)
        return cls(*jax.device_put([np.ones(shape, mixtures.means.dtype) for shape in shapes]))
