"""Features that stay on disk, as cepstra, and are read a slice at a time."""

import abc
import copy
import dataclasses
from pathlib import Path
from typing import Any, Self

import numpy as np

from jhmm.data.front_end import DELTA_REACH, FrontEnd, add_deltas
from jhmm.data.spool import Spool

STEP = 100  # frames from one local mean to the next
REACH = 20  # steps on each side that a local mean draws on, with weights that fall linearly
STEADY = 3.0  # Where C0's deviation over three steps is less, there is only silence or noise.


class StoredFeatures(abc.ABC):
    """A read-only array `[frame, dim]`. `np.asarray` reads all of it."""

    dtype = np.dtype(np.float32)

    def __init__(self, frames: int, width: int) -> None:
        self._frames, self._width = range(frames), width  # the stored frames that this array has

    @abc.abstractmethod
    def _normalised(self, start: int, stop: int) -> np.ndarray:
        """The cepstra of those of these stored frames that exist."""

    @property
    def shape(self) -> tuple[int, int]:
        return len(self), 3 * self._width

    def __len__(self) -> int:
        return len(self._frames)

    def excerpt(self, start: int, end: int) -> Self:
        """A slice that is not yet read."""
        part = copy.copy(self)
        part._frames = self._frames[start:end]
        return part

    def __getitem__(self, frames: slice) -> np.ndarray:
        if not isinstance(frames, slice) or frames.step not in (None, 1):
            raise TypeError(
                "A long recording's features are read in slices. Use np.asarray to have them all."
            )
        start, stop = self._frames[frames].start, self._frames[frames].stop
        if stop <= start:
            return np.zeros((0, self.shape[1]), self.dtype)
        first = max(start - DELTA_REACH, 0)
        return add_deltas(self._normalised(first, stop + DELTA_REACH))[start - first : stop - first]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:], dtype)


@dataclasses.dataclass
class Speaker:
    """Utterances that are normalised together."""

    spool: Spool[np.ndarray]
    normalise_variance: bool
    sums: Any = 0.0

    def add(self, cepstra: np.ndarray) -> "ShortFeatures":
        """The features are right once all of the speaker's utterances have been added."""
        self.sums += _sums(cepstra)
        self.spool.append(cepstra)
        return ShortFeatures(self, len(self.spool) - 1, *cepstra.shape)


class ShortFeatures(StoredFeatures):
    def __init__(self, speaker: Speaker, number: int, frames: int, width: int) -> None:
        super().__init__(frames, width)
        self._speaker, self._number = speaker, number

    def _normalised(self, start: int, stop: int) -> np.ndarray:
        speaker = self._speaker
        mean, deviation = _moments(speaker.sums[None])
        return (speaker.spool[self._number][start:stop] - mean) / (
            deviation if speaker.normalise_variance else 1
        )


class LongFeatures(StoredFeatures):
    """Speakers and channels change within a long recording, so its mean is a moving one. Steady stretches
    are left out of it, or a minute of silence would spoil the speech on each side.
    """

    def __init__(self, path: Path, size: int, front_end: FrontEnd) -> None:
        """The file starts with `size` bytes of cepstra."""
        self._path, self._total = path, size // (self.dtype.itemsize * front_end.cepstra)
        super().__init__(self._total, front_end.cepstra)
        blocks = (self._read(first, first + STEP) for first in range(0, len(self), STEP))
        sums: np.ndarray = np.fromiter(map(_sums, blocks), np.dtype((float, 1 + 2 * self._width)))
        _, near = _moments(_smoothed(sums, 1))
        sums *= np.where(near[:, :1] < STEADY, 1e-6, 1)
        prior = 0.1 * STEP * sums.sum(0) / sums[:, 0].sum()  # which is all that a long silence has
        self._means, deviations = _moments(_smoothed(sums, REACH) + prior)
        self._scales = deviations if front_end.normalise_variance else None

    def _normalised(self, start: int, stop: int) -> np.ndarray:
        cepstra = self._read(start, stop)
        place = np.clip((start + np.arange(len(cepstra))) / STEP - 0.5, 0, len(self._means) - 1)
        below, above, share = place.astype(int), np.ceil(place).astype(int), place[:, None] % 1
        cepstra = cepstra - (1 - share) * self._means[below] - share * self._means[above]
        if self._scales is not None:
            cepstra /= (1 - share) * self._scales[below] + share * self._scales[above]
        return cepstra

    def _read(self, start: int, stop: int) -> np.ndarray:
        # Not a memory map, whose pages would stay in the process's memory.
        count, offset = (min(stop, self._total) - start) * self._width, start * self._width
        values = np.fromfile(self._path, self.dtype, count, offset=offset * self.dtype.itemsize)
        return values.reshape(-1, self._width)


def _sums(cepstra: np.ndarray) -> np.ndarray:
    own = cepstra.astype(float)
    return np.r_[len(own), own.sum(0), (own**2).sum(0)]


def _moments(sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    means, squares = np.split(sums[:, 1:] / sums[:, :1], 2, axis=1)
    return means, np.sqrt(np.maximum(squares - means**2, 1e-6))


def _smoothed(rows: np.ndarray, reach: int) -> np.ndarray:
    weights = 1 - np.abs(np.arange(-reach, reach + 1)) / (reach + 1)
    return (
        np.lib.stride_tricks.sliding_window_view(np.pad(rows, ((reach, reach), (0, 0))), len(weights), 0)
        @ weights
    )


Features = np.ndarray | StoredFeatures


def excerpt(features: Features, start: int, end: int) -> Features:
    return features.excerpt(start, end) if isinstance(features, StoredFeatures) else features[start:end]
