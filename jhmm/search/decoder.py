"""Exact Viterbi decoding over a loop of words or units."""

import dataclasses
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jhmm.data.batches import MOST_CELLS, pad_features, plan_batches
from jhmm.data.workers import map_batches
from jhmm.errors import require
from jhmm.graphs.builders import Loop
from jhmm.graphs.graph import Graph
from jhmm.inference.viterbi import best_path
from jhmm.model.acoustic import AcousticModel

MOST_STATES = 500_000


@dataclasses.dataclass(frozen=True)
class SearchWeights:
    """A path scores `HMM log-likelihood + lm_weight * LM log probability - insertion_penalty * words`."""

    lm_weight: float = 10.0
    insertion_penalty: float = 0.0

    def __post_init__(self) -> None:
        require(0 <= self.lm_weight < math.inf, f"The LM weight must be zero or more, not {self.lm_weight}.")
        require(math.isfinite(self.insertion_penalty), "The insertion penalty must be a finite number.")


class Decoder:
    """A loop's graph, built once, for any model with the same units and topologies."""

    def __init__(self, model: AcousticModel, loop: Loop) -> None:
        states = loop.size(model)
        require(
            states <= MOST_STATES,
            f"The vocabulary needs {states:,} states, and exact search takes {MOST_STATES:,}. "
            "Use a language model with fewer words.",
        )
        self.loop, self.graph = loop, jax.device_put(loop.graph(model))
        self.most_frames = MOST_CELLS // self.graph.num_states

    def decode(
        self, model: AcousticModel, features: Sequence[np.ndarray], settings: Sequence[SearchWeights]
    ) -> list[list[list[str] | None]]:
        """For each setting, each utterance's best words, or None if no path fits its length."""
        groups = plan_batches(list(map(len, features)), [self.graph.num_states] * len(features))
        batches = [(frames, lanes) for frames, rows in groups for lanes in rows]
        transitions, vocabulary = model.log_transitions, self.loop.vocabulary.words

        def search(batch: tuple[int, np.ndarray]) -> list[tuple[Array, Array]]:
            padded, lengths = pad_features(features, batch[1], batch[0])
            scores = _scores(model, padded, lengths)
            weights = [(float(s.lm_weight), float(s.insertion_penalty)) for s in settings]
            return [_best_words(self.graph, transitions, scores, lengths, *pair) for pair in weights]

        texts: list[list[list[str] | None]] = [[None] * len(features) for _ in settings]
        for (_, lanes), results in zip(batches, map_batches(search, batches, "Decoding"), strict=True):
            for own, (found, words) in zip(texts, results, strict=True):
                for lane in np.flatnonzero((lanes >= 0) & found):
                    own[lanes[lane]] = [vocabulary[word] for word in words[lane][words[lane] >= 0]]
        return texts


_scores = jax.jit(AcousticModel.batch_scores)


@jax.jit
def _best_words(
    graph: Graph, transitions: Array, scores: Array, length: Array, lm_weight: Array, penalty: Array
) -> tuple[Array, Array]:
    graph = graph.with_transitions(transitions).scaled(language=lm_weight, penalty=penalty)
    path = jax.vmap(best_path, (None, 0, 0))(graph, scores, length)
    return path.score > -jnp.inf, jnp.where(path.arcs >= 0, graph.word[path.arcs], -1)
