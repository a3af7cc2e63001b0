"""Maximum likelihood, within a segmentation."""

from typing import ClassVar, Literal

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from jhmm.criteria.batch import Graphs
from jhmm.criteria.criterion import Criterion
from jhmm.inference.segments import segment_scores


class SegmentML(Criterion):
    """The best path of each segment's own unit.

    Stochastic Markov graphs are learnt this way. All utterances share one small graph, where each
    transcript would need thousands of arcs of its own.
    """

    discriminative: ClassVar[bool] = False
    competitors: ClassVar[Literal["units"]] = "units"

    def objective(self, scores: Float[Array, "frame pdf"], graphs: Graphs) -> Scalar:
        segments = graphs.segments
        assert segments
        units = segment_scores(graphs.competitors, scores, segments.starts, segments.num_units)
        return jnp.where(jax.nn.one_hot(segments.ends, segments.num_units, dtype=bool), units, 0).sum()
