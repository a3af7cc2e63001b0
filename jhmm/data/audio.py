"""Read audio."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile

from jhmm.errors import JhmmError, require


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
    with _opened(path) as file:
        own_rate, duration = file.samplerate, file.frames / file.samplerate
        require(file.frames, f"{path} has no samples. Record or convert it again.")
        require(
            start < duration and (end or 0) < duration + 0.5,
            f"Its segment runs past the end of {path}, at {duration:.2f} s. Correct its times.",
        )
        file.seek(round(start * own_rate))
        count = -1 if end is None else round((end - start) * own_rate)
        samples = file.read(count, dtype="float32", always_2d=True).mean(1)
    require(np.isfinite(samples).all(), f"{path} has samples that are NaN or infinite. Convert it again.")
    if own_rate != sample_rate:
        from scipy.signal import resample_poly  # slow to import, and seldom needed

        samples = resample_poly(samples, sample_rate, own_rate)
    return samples
