"""The fewest edits between two texts, and where they are. This module does not import JAX.

A column of the table of distances is held as two integers, whose bits say where the distance rises and falls
from one reference word to the next (Myers, 1999, in the form of Hyyrö, 2001). Only a band of diagonals is
computed (Ukkonen, 1985), and only every `BLOCK`-th column is kept. Ties are broken as in Kaldi's
`compute-wer`, so the numbers of substitutions, deletions and insertions are Kaldi's too.
"""

from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

SUBSTITUTIONS, DELETIONS, INSERTIONS, WORDS = range(4)  # the columns of a table of counts
BLOCK = 512  # hypothesis words that share a window of the reference
FIRST_MARGIN = 1024  # the diagonals on either side in the first attempt


class _Column(NamedTuple):
    """The distances from a prefix of the hypothesis to the reference's prefixes of `low` to `high` words."""

    low: int
    high: int
    first: int  # the distance at `low`
    rises: int
    falls: int

    def at(self, words: int) -> int:
        below = (1 << (words - self.low)) - 1
        return self.first + (self.rises & below).bit_count() - (self.falls & below).bit_count()

    def window(self, low: int, high: int) -> "_Column":
        """The same column from a later `low`. Past its present end, each further word is deleted."""
        rises = self.rises | (-1 << (self.high - self.low))
        shift, mask = low - self.low, (1 << (high - low)) - 1
        return _Column(low, high, self.at(low), (rises >> shift) & mask, (self.falls >> shift) & mask)


def locate_errors(reference: Sequence[Hashable], hypothesis: Sequence[Hashable]) -> np.ndarray:
    """For each reference word: its substitutions, its deletions, the insertions after it, and 1.

    The first row also has the insertions before the first word. An empty reference has that row alone.
    """
    numbers = {word: number for number, word in enumerate(dict.fromkeys(reference), 1)}
    truth = np.array([numbers[word] for word in reference], np.min_scalar_type(len(numbers)))
    said = [numbers.get(word, 0) for word in hypothesis]
    starts, distance = _forward(truth, said, FIRST_MARGIN)
    # A path that strays further than this from the diagonals between the corners has more errors.
    if (margin := (distance - abs(len(truth) - len(said))) // 2) > FIRST_MARGIN:
        starts, _ = _forward(truth, said, margin)
    return _trace_back(truth, said, starts)


def _forward(truth: np.ndarray, said: list[int], margin: int) -> tuple[list[_Column], int]:
    """The column before each block, and the least distance within the band."""
    surplus = len(truth) - len(said)
    starts, column = [], _Column(0, 0, 0, 0, 0)
    for start in range(0, len(said), BLOCK):
        low = max(0, start + min(surplus, 0) - margin)
        column = column.window(low, min(len(truth), start + BLOCK + max(surplus, 0) + margin))
        starts.append(column)
        *_, (column, _) = _advance(column, truth, said[start : start + BLOCK])
    return starts, column.window(column.low, len(truth)).at(len(truth))


def _advance(column: _Column, truth: np.ndarray, said: list[int]) -> Iterator[tuple[_Column, int]]:
    """The column after each word, and the bits of the prefixes for which that word adds an error."""
    low, high, first, rises, falls = column
    mask, window = (1 << (high - low)) - 1, truth[low:high]
    places = {
        word: int.from_bytes(np.packbits(window == word, bitorder="little").tobytes(), "little")
        for word in set(said)
    }
    for count, word in enumerate(said, 1):
        equal = places[word] | falls
        level = ((((equal & rises) + rises) ^ rises) | equal) & mask  # no more than on the diagonal before
        gains = ((falls | ((level | rises) ^ mask)) << 1) | 1
        rises = (((rises & level) << 1) | ((level | gains) ^ mask)) & mask
        falls = gains & level
        yield _Column(low, high, first + count, rises, falls), gains


def _trace_back(truth: np.ndarray, said: list[int], starts: list[_Column]) -> np.ndarray:
    """From the end, an insertion is preferred to a deletion, and that to a substitution or a match."""
    counts, place = np.zeros((max(len(truth), 1), 4), int), len(truth)
    counts[:place, WORDS] = 1
    for number, start in reversed(list(enumerate(starts))):
        words = said[number * BLOCK : (number + 1) * BLOCK]
        columns = list(_advance(start.window(start.low, place), truth, words))
        for word, (column, gains) in zip(reversed(words), reversed(columns), strict=True):
            while not (inserted := (gains >> (place - start.low)) & 1):
                place -= 1
                if not (column.rises >> (place - start.low)) & 1:
                    break
                counts[place, DELETIONS] = 1
            if inserted:
                counts[max(place - 1, 0), INSERTIONS] += 1
            elif truth[place] != word:
                counts[place, SUBSTITUTIONS] = 1
    counts[:place, DELETIONS] = 1
    return counts
