"""An n-gram model of numbered symbols, as a trie of counts in flat arrays.

`NGram` holds a tuple for each n-gram. This form holds millions, loads at once and scores a whole beam in one
call. The smoothing is the same: interpolated modified Kneser-Ney.
"""

from collections.abc import Sequence

import numpy as np

from jhmm.errors import require
from jhmm.language.smoothing import discounts_for

EDGE = 0  # the symbol before and after each sequence
NOWHERE = -1  # in place of the node of a history that was never seen


class CountTrie:
    """Node 0 is the empty history. The others are n-grams, in order of length, parent and last symbol.

    A state has the node of each of a history's endings, from the empty one to that of `order - 1` symbols.
    """

    def __init__(
        self, symbols: np.ndarray, children: np.ndarray, counts: np.ndarray, discounts: np.ndarray
    ) -> None:
        """Each node's last symbol, number of children and count; and `discounts[length - 1, count]`."""
        require(
            len(symbols) == len(children) == len(counts) == 1 + children.sum() > 1
            and discounts.shape[1:] == (4,)
            and len(discounts) > 1
            and ((discounts[:, 1:] > 0) & (discounts[:, 1:] <= (1, 2, 3))).all()
            and counts[1:].all(),
            "The n-grams' counts do not add up.",
        )
        self.symbols, self.children, self.counts, self.discounts = symbols, children, counts, discounts
        self.size = int(symbols.max()) + 1
        self._first = np.cumsum(children, dtype=np.int64) - children + 1
        self._keys = np.repeat(np.arange(-1, len(children)) * self.size, np.append([1], children)) + symbols
        # Their differences give a node's children's total count, and how many have a count over 1 and 2.
        self._sums: list[np.ndarray] = [np.cumsum(counts, dtype=np.int64)]
        self._sums += [np.cumsum(counts > least, dtype=np.int32) for least in (1, 2)]

    @classmethod
    def estimate(cls, sequences: Sequence[np.ndarray], order: int, caution: float = 1.0) -> "CountTrie":
        """From arrays `[sequence, place]` of symbols from 1. `caution` multiplies the discounts."""
        padded = [np.pad(rows, ((0, 0), (1, 1)), constant_values=EDGE) for rows in sequences]
        text = np.concatenate([rows.ravel() for rows in padded]).astype(np.int64)
        before = np.concatenate([np.tile(np.arange(rows.shape[1]), len(rows)) for rows in padded])
        size, nodes = int(text.max()) + 1, np.zeros(len(text), np.int64)
        symbols, children, counts = [np.zeros(1, int)], [], [np.zeros(1, int)]
        for length in range(1, order + 1):
            ends = np.flatnonzero(before >= length - 1)
            keys, places, seen = np.unique(
                nodes[ends - 1] * size + text[ends], return_inverse=True, return_counts=True
            )
            if length > 1:  # Kneser-Ney counts the distinct symbols before an n-gram, if it can have any.
                endings = np.zeros(len(keys), int)
                endings[places] = nodes[ends]
                distinct = np.bincount(endings, minlength=len(counts[-1]))
                counts[-1] = np.where(distinct, distinct, counts[-1])
            children.append(np.bincount(keys // size, minlength=len(symbols[-1])))
            symbols.append(keys % size)
            counts.append(seen)
            nodes[ends] = places
        children.append(np.zeros(len(symbols[-1]), int))
        discounts = [discounts_for(np.bincount(level.clip(max=5), minlength=5)) for level in counts[1:]]
        arrays = [np.concatenate(levels) for levels in (symbols, children, counts)]
        symbol, child, count = (array.astype(np.min_scalar_type(array.max())) for array in arrays)
        return cls(symbol, child, count, np.minimum(caution * np.array(discounts), (0, 0.98, 1.96, 2.94)))

    @property
    def start(self) -> np.ndarray:
        """The state at the beginning of a sequence."""
        return np.array([0, 1 + EDGE] + [NOWHERE] * (len(self.discounts) - 2))

    def step(self, states: np.ndarray, first: int, end: int) -> tuple[np.ndarray, np.ndarray]:
        """Go on from `[state, order]` by each symbol from `first` up to `end`.

        Returns the probabilities `[state, symbol]`, and the new states `[state, symbol, order]`.
        """
        state, length = np.nonzero((states != NOWHERE) & (self.children[states] > 0))
        nodes = states[state, length]
        kinds, before = self.children[nodes], self._first[nodes] - 1
        total, twice, thrice = (sums[before + kinds] - sums[before] for sums in self._sums)
        _, one, two, three = self.discounts[length].T
        backoffs = np.ones((len(states), len(self.discounts) + 1))
        backoffs[state, length] = (one * (kinds - twice) + two * (twice - thrice) + three * thrice) / total
        reaching = np.cumprod(backoffs[:, ::-1], 1)[:, ::-1]  # what the histories from each length on leave

        low, high = (np.searchsorted(self._keys, nodes * self.size + symbol) for symbol in (first, end))
        parent = np.repeat(np.arange(len(nodes)), high - low)
        child = np.arange(len(parent)) + (high - np.cumsum(high - low))[parent]
        state, length, counts = state[parent], length[parent], self.counts[child]
        shares = (counts - self.discounts[length, np.minimum(counts, 3)]) / total[parent]
        cells, shape = state * (end - first) + (self.symbols[child] - first), (len(states), end - first)
        probabilities = np.bincount(cells, shares * reaching[state, length + 1], shape[0] * shape[1])
        following = np.full((len(probabilities), len(self.discounts) + 1), NOWHERE)
        following[:, 0], following[cells, length + 1] = 0, child
        uniform = reaching[:, :1] / self.size
        return probabilities.reshape(shape) + uniform, following[:, :-1].reshape(*shape, -1)
