"""Open an audio file: its parts, their lengths, and a decoder for each."""

import contextlib
import functools
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile

from jhmm.audio import ffmpeg
from jhmm.cache.entries import cached_array
from jhmm.errors import JhmmError
from jhmm.formats.audio_containers import find_parts
from jhmm.formats.audio_parts import FileBytes, Part, PartFile, cut_short
from jhmm.formats.files import opened

SETTLED = 3  # seconds. A file written more recently could change again and keep its time stamps.


class Stream(NamedTuple):
    """A part of a file, and the audio in it."""

    part: Part
    sample_rate: int
    channels: int
    samples: int

    @property
    def duration(self) -> float:
        return self.samples / self.sample_rate


class _Decoder(soundfile.SoundFile):
    def seekable(self) -> bool:
        """Otherwise soundfile seeks after each read, which makes the MP3 decoder restart and complain."""
        return False


def identity(path: Path) -> object:
    """What changes when the file does."""
    status = path.stat()
    return path.resolve(), status.st_size, status.st_mtime_ns, status.st_ctime_ns


def find_streams(path: Path) -> list[Stream]:
    """In order. They are remembered, or each segment of a long recording would search all of it again."""
    status = path.stat()
    settled = abs(time.time() - status.st_ctime) > SETTLED
    version = status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
    found = _streams_or_fault(path, version if settled else object())
    if isinstance(found, str):
        raise JhmmError(found)
    return found


@functools.lru_cache(2**14)
def _streams_or_fault(path: Path, version: object) -> list[Stream] | str:
    try:
        with opened(path) as file:
            parts = find_parts(FileBytes(path, file))
    except JhmmError as error:
        return str(error)
    return [_stream(path, part) for part in parts]


def _stream(path: Path, part: Part) -> Stream:
    def measure() -> np.ndarray:
        with decoder(path, part) as file:
            return np.array([file.samplerate, file.channels, file.frames])

    # ffmpeg decodes all of a file to measure it, and need not run again while its features are cached.
    numbers = cached_array(("length", identity(path)), measure) if part.demuxer else measure()
    rate, channels, samples = map(int, numbers)
    if part.samples and samples < part.samples:
        raise cut_short(path, f"it promises {part.samples:,} samples, and has {samples:,}")
    return Stream(part, rate, channels, part.samples or samples)


@contextlib.contextmanager
def decoder(path: Path, part: Part) -> Iterator[soundfile.SoundFile]:
    with opened(path) as raw:
        data = ffmpeg.decoded(path, part.demuxer, identity(path)) if part.demuxer else FileBytes(path, raw)
        as_it_is = not part.demuxer and not part.padding and part.pieces in ((), (range(data.length),))
        try:
            with _Decoder(path if as_it_is else PartFile(data, part)) as file:
                yield file
        except (soundfile.SoundFileError, TypeError, UnicodeError) as error:
            reason = str(getattr(error, "error_string", error)).rstrip(".")
            advice = "If it is cut short, copy it again. Otherwise convert it to WAV or FLAC, as ffmpeg can."
            raise JhmmError(f"Cannot read the audio in {path}: {reason}. {advice}") from None
