"""Boosted maximum mutual information."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jhmm.criteria.accuracy import Aligned
from jhmm.criteria.batch import Graphs
from jhmm.criteria.mmi import MMI
from jhmm.criteria.settings import Unset
from jhmm.errors import require_positive


class BoostedMMI(MMI):
    """MMI in which a competing path counts for more, the more of it is wrong.

    Povey et al., "Boosted MMI for Model and Feature-Space Discriminative Training". Its other settings are
    those of `MMI`.

    Attributes:
        boost: what each competing path gains for each frame that it has in a wrong unit.
    """

    boost: float = Unset(0.1)

    def __check_init__(self) -> None:
        require_positive("boost", self.boost, or_zero=True)

    def rival_scores(self, scores: Float[Array, "frame pdf"], graphs: Graphs) -> Float[Array, "frame pdf"]:
        """The scores as the denominator has them, with those of wrong units raised."""
        right = Aligned.of(scores, graphs).right("units")
        return jnp.where(right, scores, scores + self.boost / self.acoustic_scale)
