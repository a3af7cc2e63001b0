"""Forget as much of a quinphone's left context as its trees no longer ask about.

Spelled out, the contexts of a large vocabulary take tens of gigabytes, although most lead to the same pdfs.
"""

import numpy as np

from jhmm.graphs.joins import numbered, scrambled
from jhmm.model.tying import Trees, Tying, blocked

NEXT, AFTER_NEXT = 3, 5  # columns of a context


class Histories:
    """A history is the code of four symbols: two whose units have their pdfs, and two that wait for them.

    Two histories are alike if the same units wait, and each can still reach the same leaves.
    """

    def __init__(self, tying: Tying, outside: int) -> None:
        assert tying.trees
        self._trees, self._table, self._outside = tying.trees, np.asarray(tying.table), outside
        self._signatures, self._codes = np.zeros(0, np.uint64), np.zeros(0, int)

    def merged(self, codes: np.ndarray) -> np.ndarray:
        """For each, the first history that was like it."""
        distinct, places = numbered(codes)
        signatures = np.append(self._signatures, self._signature(distinct))
        self._signatures, first, kind = np.unique(signatures, return_index=True, return_inverse=True)
        known, self._codes = len(self._codes), np.append(self._codes, distinct)[first]
        return self._codes[kind[known:]][places]

    def _signature(self, codes: np.ndarray) -> np.ndarray:
        base, edge = self._outside + 1, self._trees.edge
        symbols = codes[:, None] // base ** np.arange(3, -1, -1)[None] % base
        units = np.where(symbols == self._outside, edge, symbols // 4)
        signatures = scrambled(codes % base**2)
        for place, unknown in ((2, [AFTER_NEXT]), (3, [NEXT, AFTER_NEXT])):
            rows = np.flatnonzero(symbols[:, place] != self._outside)
            symbol, near = symbols[rows, place], units[rows]
            columns = (
                symbol >> 1 & 1,
                symbol & 1,
                near[:, place - 1],
                near[:, 3],
                near[:, place - 2],
                near[:, 3],
            )
            unit, contexts = near[:, place], blocked(np.column_stack(columns), edge)
            row, state = np.nonzero(self._table[unit] >= 0)
            row, leaf = _reachable(
                self._trees, np.asarray(self._trees.roots)[unit[row], state], row, contexts, unknown
            )
            np.add.at(signatures, rows[row], scrambled(~(2 * leaf + place % 2)))
        return signatures


def _reachable(
    trees: Trees, nodes: np.ndarray, rows: np.ndarray, contexts: np.ndarray, unknown: list[int]
) -> tuple[np.ndarray, np.ndarray]:
    """Each row of the contexts with each leaf below its node, for any answers in the unknown columns."""
    column, answers, children = map(np.asarray, (trees.column, trees.answers, trees.children))
    found = [(rows[:0], nodes[:0])]
    while len(nodes):
        found.append((rows[nodes < 0], ~nodes[nodes < 0]))
        rows, nodes = rows[nodes >= 0], nodes[nodes >= 0]
        answer, either = (
            answers[nodes, contexts[rows, column[nodes]]].view(np.int8),
            np.isin(column[nodes], unknown),
        )
        rows, nodes = (
            np.append(rows, rows[either]),
            np.append(children[nodes, answer], children[nodes, 1 - answer][either]),
        )
    rows, leaves = map(np.concatenate, zip(*found, strict=True))
    return rows, leaves.astype(np.int64)
