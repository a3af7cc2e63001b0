"""Read audio."""

import contextlib
import io
import itertools
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import soundfile

from jhmm.errors import JhmmError, require
from jhmm.formats.audio_headers import check_header
from jhmm.formats.files import find_file, opened

BLOCK_SECONDS = 10
RATES = range(4000, 384_001)
MOST_CHANNELS, MOST_HOURS = 64, 1000
LOUDEST = 1e10  # times full scale. A larger sample is taken to be infinite.


class AudioInfo(NamedTuple):
    sample_rate: int
    duration: float
    channels: int


class _Streamed(io.FileIO):
    """A WAV file with its true data size, in place of the one at `place`."""

    place = 0

    def readinto(self, buffer: Any) -> int:
        start, count = self.tell(), super().readinto(buffer) or 0
        if start < self.place + 4:
            size = min(Path(str(self.name)).stat().st_size - self.place - 4, 2**32 - 1).to_bytes(4, "little")
            for byte in range(max(start, self.place), min(start + count, self.place + 4)):
                memoryview(buffer)[byte - start] = size[byte - self.place]
        return count


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[soundfile.SoundFile]:
    require(find_file(path), f"The audio file {path} does not exist. Check the path.")
    with opened(path) as raw, contextlib.ExitStack() as stack:
        source: Any = path
        if place := check_header(path, raw):
            source = stack.enter_context(_Streamed(path))
            source.place = place
        try:
            file = stack.enter_context(soundfile.SoundFile(source))
            require(
                file.samplerate in RATES and file.channels <= MOST_CHANNELS,
                f"{path} has {file.channels} channels at {file.samplerate} Hz. "
                f"jhmm takes up to {MOST_CHANNELS}, at {RATES[0]} to {RATES[-1]} Hz.",
            )
            require(
                file.frames <= MOST_HOURS * 3600 * file.samplerate,
                f"{path} is cut short, or its header lacks its length. Copy or convert it again.",
            )
            yield file
        except (soundfile.SoundFileError, TypeError, UnicodeError) as error:
            reason = str(getattr(error, "error_string", error)).rstrip(".")
            advice = "Convert it to WAV or FLAC, for example with ffmpeg."
            raise JhmmError(f"Cannot read the audio in {path}: {reason}. {advice}") from None


def audio_info(path: Path) -> AudioInfo:
    with _opened(path) as file:
        return AudioInfo(file.samplerate, file.frames / file.samplerate, file.channels)


def read_audio(
    path: Path, sample_rate: int, start: float = 0.0, end: float | None = None, channel: int | None = None
) -> np.ndarray:
    """Samples between -1 and 1 at this rate. Channels count from 1, and by default are averaged."""
    return np.concatenate([np.zeros(0, np.float32), *stream_audio(path, sample_rate, start, end, channel)])


def stream_audio(
    path: Path, sample_rate: int, start: float = 0.0, end: float | None = None, channel: int | None = None
) -> Iterator[np.ndarray]:
    """`read_audio` in blocks of a few seconds."""
    with _opened(path) as file:
        own_rate, duration = file.samplerate, file.frames / file.samplerate
        require(file.frames, f"{path} has no samples, or is cut short. Record or copy it again.")
        require((channel or 1) <= file.channels, f"{path} has no channel {channel}, only {file.channels}.")
        require(
            start < duration and (end or 0) < duration + 0.5,
            f"Its segment runs past the end of {path}, at {duration:.2f} s. Correct its times.",
        )
        rest = file.frames - (file.seek(round(start * own_rate)) if start else 0)
        count = rest if end is None else min(round((end - start) * own_rate), rest)
        yield from mono_at_rate(_blocks(path, file, count), own_rate, sample_rate, channel)


def mono_at_rate(
    blocks: Iterable[np.ndarray], old_rate: int, new_rate: int, channel: int | None
) -> Iterable[np.ndarray]:
    """From blocks `[sample, channel]`, of which all but the last have `BLOCK_SECONDS`."""
    mono = (
        block[:, (channel or 1) - 1] if channel or block.shape[1] == 1 else block.mean(1) for block in blocks
    )
    return mono if old_rate == new_rate else _resampled(mono, old_rate, new_rate)


def _blocks(path: Path, file: soundfile.SoundFile, count: int) -> Iterator[np.ndarray]:
    while len(block := file.read(min(count, BLOCK_SECONDS * file.samplerate), "float32", always_2d=True)):
        require(
            (np.abs(block) < LOUDEST).all(), f"{path} has samples that are NaN or infinite. Convert it again."
        )
        count -= len(block)
        yield block
    # An MP3's length may be an estimate, and a whole Ogg stream marks its end.
    whole = count <= (file.frames // 20 if file.format == "MP3" else 0)
    require(
        whole and not (file.format == "OGG" and "lacks an end-of-stream" in file.extra_info),
        f"{path} is cut short. Copy it again.",
    )


def _resampled(blocks: Iterable[np.ndarray], old: int, new: int) -> Iterator[np.ndarray]:
    """Each block is filtered with a second of its neighbours, which gives what the whole signal would."""
    from scipy.signal import resample_poly  # slow to import, and seldom needed

    before = nothing = np.zeros(0, np.float32)
    for block, after in itertools.pairwise(itertools.chain(blocks, [nothing])):
        samples = resample_poly(np.concatenate([before, block, after[:old]]), new, old)
        yield samples[len(before) * new // old :][: -(-len(block) * new // old)]
        before = block[-old:]
