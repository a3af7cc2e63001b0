"""Which pdfs spoke each frame, and the statistics that adaptation draws from that."""

import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from jhmm.adaptation.posteriors import likeliest, members
from jhmm.alignment.forced import Alignment, align_in_chunks
from jhmm.backends.backend import Backend
from jhmm.features.stored import Features
from jhmm.features.utterances import Utterance
from jhmm.inference.long_recordings import LOOKAHEAD
from jhmm.language.lexicon import Lexicon
from jhmm.model.acoustic import AcousticModel
from jhmm.model.mixtures import Mixtures, expand
from jhmm.model.packed import Packed
from jhmm.parallel.spool import Spool
from jhmm.parallel.sums import summed
from jhmm.parallel.workers import map_batches

ROWS = 1024  # in a block, the one shape that is compiled
NOTHING_ALIGNED = "No speech could be aligned, so there is nothing to learn from. Check the transcripts."
READ = 4096  # frames that are read at once


class Supervision(NamedTuple):
    """An utterance's frames in order, each once for every pdf that has weight there."""

    frames: np.ndarray
    pdfs: np.ndarray
    weights: np.ndarray

    @classmethod
    def of_path(cls, pdfs: np.ndarray, weight: float = 1.0) -> "Supervision":
        """Frames whose pdf is -1 are left out."""
        frames = np.flatnonzero(pdfs >= 0).astype(np.int32)
        return cls(frames, pdfs[frames].astype(np.int32), np.full(len(frames), weight, np.float32))

    def every(self, step: int) -> "Supervision":
        """A sample, with one of each `step` frames."""
        return Supervision._make(part[::step] for part in self)

    def without(self, pdfs: np.ndarray) -> "Supervision":
        """`pdfs` is true for those to leave out."""
        return Supervision._make(part[~pdfs[self.pdfs]] for part in self)


def from_transcripts(
    model: AcousticModel,
    lexicon: Lexicon,
    utterances: Sequence[Utterance],
    backend: Backend,
    lookahead: int = LOOKAHEAD,
) -> Sequence[Supervision]:
    """One for each utterance. What cannot be aligned, and words that are withheld, have no frames."""
    chunks = align_in_chunks(model, lexicon, utterances, backend, lookahead)
    found = (pair for aligned, _ in chunks for pair in aligned)  # A later pass reports what is left out.
    result, nothing = Spool[Supervision](), Supervision.of_path(np.zeros(0, int))
    for utterance, alignment in found:
        while utterances[len(result)] is not utterance:
            result.append(nothing)
        result.append(Supervision.of_path(_trusted(utterance, alignment), utterance.weight))
    for _ in utterances[len(result) :]:
        result.append(nothing)
    return result


def _trusted(utterance: Utterance, alignment: Alignment) -> np.ndarray:
    pdfs = alignment.pdfs.copy()
    for position, (_, start, end) in zip(alignment.positions.tolist(), alignment.words, strict=True):
        if position in utterance.withheld:
            pdfs[start:end] = -1
    return pdfs


def blocks(items: Iterable[tuple[Supervision, *tuple[Features, ...]]]) -> Iterator[list[np.ndarray]]:
    """The pdfs, the weights and the frames in each kind of features, `ROWS` at a time."""
    waiting: list[list[np.ndarray]] = []
    dtype, size = jax.dtypes.canonicalize_dtype(float), 0
    for supervision, *features in items:
        starts = np.arange(0, len(features[0]) + READ, READ)
        bounds = np.searchsorted(supervision.frames, starts)
        for start, first, last in zip(starts.tolist(), bounds, bounds[1:], strict=False):
            if first < last:
                frames, pdfs, weights = (part[first:last] for part in supervision)
                read = (array[start : start + READ][frames - start].astype(dtype) for array in features)
                waiting, size = [*waiting, [pdfs, weights.astype(dtype), *read]], size + last - first
            while size >= ROWS:
                parts = list(map(np.concatenate, zip(*waiting, strict=True)))
                yield [part[:ROWS] for part in parts]
                waiting, size = [[part[ROWS:] for part in parts]], size - ROWS
    if size:
        parts = [np.concatenate(arrays)[np.arange(ROWS) % size] for arrays in zip(*waiting, strict=True)]
        parts[1][size:] = 0  # Padding has no weight.
        yield parts


class Judge(NamedTuple):
    """Mixtures that share frames among their Gaussians."""

    packed: Packed
    table: Array

    @classmethod
    def of(cls, mixtures: Mixtures) -> "Judge":
        return cls(
            Packed.of(mixtures), jax.device_put(members(np.asarray(mixtures.pdf), mixtures.num_pdfs, 8))
        )


def gather(
    statistics: Callable[..., Any],
    mixtures: Mixtures,
    judge: Judge,
    items: Iterable[tuple[Supervision, Features, Features]],
    *,
    threads: bool = True,
) -> Any:
    """The sum of `statistics(mixtures, frames, posteriors)`, or None if no frame has weight.

    Each item has the features that the judge scores, and then those that the statistics are of.
    """
    one = functools.partial(_block, statistics, mixtures, judge)
    return summed(map_batches(one, blocks(items), None) if threads else map(one, blocks(items)))


@functools.partial(jax.jit, static_argnums=0)
def _block(statistics: Callable[..., Any], mixtures: Mixtures, judge: Judge, block: list[Array]) -> Any:
    pdfs, weights, judged, frames = block
    terms = expand(judged, judge.packed.centre)
    return statistics(
        mixtures, frames, likeliest(judge.packed.coefficients, terms, judge.table[pdfs], weights)
    )
