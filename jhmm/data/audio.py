"""Read audio."""

import contextlib
import itertools
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile

from jhmm.errors import JhmmError, require

BLOCK_SECONDS = 10


class AudioInfo(NamedTuple):
    sample_rate: int
    duration: float


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[soundfile.SoundFile]:
    require(path.is_file(), f"The audio file {path} does not exist. Check the path.")
    try:
        with soundfile.SoundFile(path) as file:
            yield file
    except (soundfile.SoundFileError, TypeError) as error:
        reason = str(getattr(error, "error_string", error)).rstrip(".")
        raise JhmmError(f"Cannot read the audio in {path}: {reason}. Convert it to WAV or FLAC.") from None


def audio_info(path: Path) -> AudioInfo:
    with _opened(path) as file:
        return AudioInfo(file.samplerate, file.frames / file.samplerate)


def read_audio(path: Path, sample_rate: int, start: float = 0.0, end: float | None = None) -> np.ndarray:
    """Samples between -1 and 1 at this rate, with the channels averaged."""
    return np.concatenate([np.zeros(0, np.float32), *stream_audio(path, sample_rate, start, end)])


def stream_audio(
    path: Path, sample_rate: int, start: float = 0.0, end: float | None = None
) -> Iterator[np.ndarray]:
    """`read_audio` in blocks of a few seconds."""
    with _opened(path) as file:
        own_rate, duration = file.samplerate, file.frames / file.samplerate
        require(file.frames, f"{path} has no samples. Record or convert it again.")
        require(
            start < duration and (end or 0) < duration + 0.5,
            f"Its segment runs past the end of {path}, at {duration:.2f} s. Correct its times.",
        )
        file.seek(round(start * own_rate))
        blocks = _blocks(file, file.frames if end is None else round((end - start) * own_rate))
        yield from blocks if own_rate == sample_rate else _resampled(blocks, own_rate, sample_rate)


def _blocks(file: soundfile.SoundFile, count: int) -> Iterator[np.ndarray]:
    while len(block := file.read(min(count, BLOCK_SECONDS * file.samplerate), "float32", always_2d=True)):
        require(
            np.isfinite(block).all(), f"{file.name} has samples that are NaN or infinite. Convert it again."
        )
        count -= len(block)
        yield block.mean(1)


def _resampled(blocks: Iterable[np.ndarray], old: int, new: int) -> Iterator[np.ndarray]:
    """Each block is filtered with a second of its neighbours, which gives what the whole signal would."""
    from scipy.signal import resample_poly  # slow to import, and seldom needed

    before = nothing = np.zeros(0, np.float32)
    for block, after in itertools.pairwise(itertools.chain(blocks, [nothing])):
        samples = resample_poly(np.concatenate([before, block, after[:old]]), new, old)
        yield samples[len(before) * new // old :][: -(-len(block) * new // old)]
        before = block[-old:]
