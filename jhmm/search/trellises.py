"""Drive token passing through one utterance, in bounded memory, and hand back the links that survive."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from jhmm.data.stored_features import Features
from jhmm.kernels import cpu
from jhmm.model.acoustic import AcousticModel
from jhmm.model.tiles import Packed, pack
from jhmm.search.beam_graphs import BeamGraph
from jhmm.search.token_passing import (
    NONE,
    SPARE,
    START,
    Settings,
    Tables,
    Trellis,
    advance,
    pruned,
    restarted,
)

BLOCK = 128  # frames in one call of the kernel
READ = 4096  # frames that are read at once
CAPACITY = 2**20  # links, at first
SMALL = 2**14  # Graphs with fewer arcs are padded to so many, so that they share one compiled kernel.


class Survivors(NamedTuple):
    """Tokens, from the start, and links. Those into a token come before those out of it."""

    node: np.ndarray  # of each token
    arrival: np.ndarray
    emission: np.ndarray  # which means nothing for a token that takes no frame
    source: np.ndarray  # of each link
    target: np.ndarray
    arc: np.ndarray
    score: np.ndarray
    ends: np.ndarray  # the tokens at which paths end
    whole: bool  # whether that is the graph's end

    def best_arcs(self) -> np.ndarray:
        if not len(self.ends):
            return np.zeros(0, int)
        winners = np.flatnonzero(self.score == self.arrival[self.target])[::-1]
        into = np.zeros(len(self.node), int)
        into[self.target[winners]] = winners
        token, links = int(self.ends[np.argmax((self.arrival + self.emission)[self.ends])]), []
        last_link, source = into.tolist(), self.source.tolist()
        while token:
            links.append(last_link[token])
            token = source[links[-1]]
        return self.arc[links[::-1]]


class Emissions(NamedTuple):
    """What the search needs of a model's mixtures."""

    packed: Packed
    state_weights: Array

    @classmethod
    def of(cls, model: AcousticModel) -> "Emissions":
        return cls(*jax.device_put((pack(model.mixtures), model.weighting.states), cpu()))


class TokenPasser:
    """Searches of one graph, from any number of threads."""

    def __init__(self, graph: BeamGraph) -> None:
        small = len(graph.arcs) < SMALL and len(graph.nodes) < SMALL
        tables: Any = (np.pad(table, ((0, SMALL - len(table)), (0, 0))) if small else table for table in graph[:2])
        self.tables = jax.device_put(Tables(*tables), cpu())
        # On a CPU these are views, so the graph is in memory once.
        nodes, arcs = map(np.asarray, self.tables)
        self.graph = graph._replace(nodes=nodes[: len(graph.nodes)], arcs=arcs[: len(graph.arcs)])
        self._capacity, self._idle = CAPACITY // (8 if small else 1), list[Trellis]()

    def search(
        self, emissions: Emissions, features: Features, settings: Settings, lattice_beam: float
    ) -> Survivors:
        """The paths within `lattice_beam` nats of the best. If none reaches the end, of the best so far."""
        with jax.default_device(cpu()):
            try:
                trellis = self._idle.pop()
            except IndexError:
                trellis = self._trellis(self._capacity)
            while True:
                trellis, fits = self._fill(restarted(trellis), emissions, features, settings, lattice_beam)
                if fits:
                    break
                trellis = self._trellis(4 * len(trellis.arc))
            end = np.asarray(trellis.heads)[self.graph.levels - 1]
            last = end or np.asarray(trellis.emitted)[()]
            trellis = pruned(trellis, last, np.float32(lattice_beam), end == NONE)
            survivors = _survivors(trellis, whole=bool(end))
            self._idle.append(trellis)
            return survivors

    def _trellis(self, capacity: int) -> Trellis:
        trellis = Trellis.empty(capacity, len(self.tables.nodes), self.graph.levels)
        return jax.device_put(trellis, cpu())

    def _fill(
        self, trellis: Trellis, emissions: Emissions, features: Features, settings: Settings, beam: float
    ) -> tuple[Trellis, bool]:
        """Take all the frames, and say whether the links had room."""
        capacity, total = len(trellis.arc), len(features) + 1
        block = np.zeros((BLOCK, features.shape[1]), emissions.packed.centre.dtype)
        for first in range(0, total, READ):
            frames, done = features[max(first - 1, 0) : first - 1 + READ], 0
            if not first:  # The start takes a frame, whose score counts for nothing.
                frames = np.concatenate([np.asarray(emissions.packed.centre)[None], frames])
            while done < len(frames):
                if int(trellis.links) >= 3 * capacity // 4:
                    trellis = pruned(trellis, np.asarray(trellis.heads)[0], np.float32(beam), np.False_)
                    if int(trellis.links) > capacity // 2:
                        return trellis, False
                length = min(BLOCK, len(frames) - done)
                block[:length] = frames[done : done + length]
                counts = np.uint32(length), np.uint32(total - first - done)
                trellis, taken = advance(trellis, self.tables, settings, *emissions, block, *counts)
                done += int(taken)
                if int(trellis.links) >= capacity - SPARE:
                    return trellis, False
        return trellis, True


def _survivors(trellis: Trellis, *, whole: bool) -> Survivors:
    tokens, links = slice(int(START), int(trellis.tokens)), slice(int(trellis.links))
    previous, token, ends = np.asarray(trellis.previous), np.asarray(trellis.heads)[0], []
    while token != NONE:
        ends.append(token - START)
        token = previous[token]
    return Survivors(
        np.asarray(trellis.node)[tokens].astype(int),
        np.asarray(trellis.arrival)[tokens].copy(),
        np.asarray(trellis.emission)[tokens].copy(),
        np.asarray(trellis.source)[links].astype(int) - int(START),
        np.asarray(trellis.target)[links].astype(int) - int(START),
        np.asarray(trellis.arc)[links].astype(int),
        np.asarray(trellis.score)[links].copy(),
        np.array(ends, int),
        whole,
    )
