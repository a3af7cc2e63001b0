"""Utterances with their features, from a corpus or from arrays."""

import contextlib
import dataclasses
import itertools
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jhmm.adaptation.affine import Affine
from jhmm.data.audio import audio_info, read_audio, stream_audio
from jhmm.data.cache import cached_array, cached_stream
from jhmm.data.corpus import Entry
from jhmm.data.front_end import FrontEnd
from jhmm.data.long_features import Cohort, Features, LongFeatures, StoredFeatures, TransformedFeatures
from jhmm.data.rejections import Rejections
from jhmm.data.spool import Spool
from jhmm.errors import JhmmError, require, require_positive, some
from jhmm.graphs.lattice import Lattice
from jhmm.reporting import log, track

LONG = 3000  # frames. Longer recordings go through the sliding window.


@dataclasses.dataclass(frozen=True, eq=False)
class Utterance:
    id: str
    features: Features
    words: tuple[str, ...] = ()
    speaker: str = ""
    segments: tuple[tuple[str, int, int], ...] | None = None  # units, with their first and end frames
    withheld: frozenset[int] = frozenset()  # in a long recording, the positions of words not to use
    weight: float = 1.0  # how many times it counts in training
    entry: Entry | None = None  # where it comes from
    lattice: Lattice | None = None  # one that the user gave for it

    @property
    def long(self) -> bool:
        return len(self.features) > LONG

    def through(self, affine: Affine, splice: int = 0, columns: int | None = None) -> "Utterance":
        return dataclasses.replace(self, features=TransformedFeatures(self.features, affine, splice, columns))

    @property
    def passages(self) -> list[tuple[str, ...]]:
        """The words, broken where some are withheld."""
        groups = itertools.groupby(enumerate(self.words), lambda item: item[0] in self.withheld)
        return [tuple(word for _, word in own) for withheld, own in groups if not withheld] or [()]


def sample(utterances: Sequence[Utterance], frames: int) -> Sequence[Utterance]:
    """Evenly spread ones, with about so many frames at most."""
    return utterances[:: max(-(-sum(len(utterance.features) for utterance in utterances) // frames), 1)]


def by_speaker(utterances: Sequence[Utterance]) -> dict[str, list[int]]:
    """The positions of each speaker's utterances."""
    rows: dict[str, list[int]] = {}
    for row, utterance in enumerate(utterances):
        rows.setdefault(utterance.speaker, []).append(row)
    return rows


def usual_rate(entries: Sequence[Entry]) -> int:
    """The commonest sample rate among the files that can be read."""
    rates = Counter[int]()
    for audio in dict.fromkeys(entry.audio for entry in entries):
        with contextlib.suppress(JhmmError):  # Loading reports it.
            rates[audio_info(audio).sample_rate] += 1
    return max(rates, key=lambda rate: (rates[rate], -rate), default=16000)


def load_utterances(
    entries: Sequence[Entry], front_end: FrontEnd, rejections: Rejections, *, need_words: bool = True
) -> list[Utterance]:
    """Compute or fetch the features. Entries that cannot be used go to `rejections`."""
    cohorts, spool = dict[str, Cohort](), Spool[np.ndarray]()
    features: dict[str, Features] = {}
    narrow = []
    for entry in track(entries, "Features"):
        try:
            require(not entry.fault, entry.fault or "")
            require(entry.words is not None or not need_words, entry.transcript_fault)
            rate, duration = audio_info(entry.audio)
            if rate < front_end.sample_rate:
                narrow.append(entry.id)
            name = {"utterance": entry.id, "speaker": entry.speaker, "corpus": ""}[front_end.normalise]
            cohort = cohorts.setdefault(name, Cohort(spool, front_end.normalise_variance))
            if min(entry.end or duration, duration) - entry.start > (LONG + 1) * front_end.frame_seconds:
                features[entry.id] = _streamed(entry, front_end, None if name else cohort)
            else:
                features[entry.id] = cohort.add(_cepstra(entry, front_end))
        except JhmmError as error:
            rejections.add(entry.id, error)
    if narrow:
        log.warning(
            "%s: sampled below the model's %d Hz, so expect more errors.", some(narrow), front_end.sample_rate
        )
    kept = (entry for entry in entries if entry.id in features)
    return [Utterance(e.id, features[e.id], e.words or (), e.speaker, weight=e.weight, entry=e) for e in kept]


def _cepstra(entry: Entry, front_end: FrontEnd) -> np.ndarray:
    def compute() -> np.ndarray:
        return front_end.mfcc(read_audio(entry.audio, front_end.sample_rate, entry.start, entry.end))

    return cached_array(_key(entry, front_end), compute)


def _streamed(entry: Entry, front_end: FrontEnd, cohort: Cohort | None) -> LongFeatures:
    def compute() -> Iterator[np.ndarray]:
        return front_end.stream_mfcc(stream_audio(entry.audio, front_end.sample_rate, entry.start, entry.end))

    path, size = cached_stream(_key(entry, front_end), compute)
    require(size, f"{entry.audio} has no samples. Record or convert it again.")
    return LongFeatures(path, size, front_end, cohort)


def _key(entry: Entry, front_end: FrontEnd) -> object:
    status = entry.audio.stat()
    file = entry.audio.resolve(), status.st_size, status.st_mtime_ns, status.st_ctime_ns
    return (
        file,
        entry.start,
        entry.end,
        dataclasses.replace(front_end, normalise_variance=False, normalise="speaker"),
    )


def from_arrays(
    features: Sequence[Any],
    transcripts: Sequence[Any] | None,
    rejections: Rejections,
    name: str = "features",
    speakers: Sequence[Any] | None = None,
) -> list[Utterance]:
    """Check ragged arrays. A transcript is a sequence of labels, a string of words, or one integer."""
    require(len(features), f"{name} is empty. Give a list of arrays [frame, dim].")
    if transcripts is not None:
        require(not isinstance(transcripts, str), "Give a list of transcripts, one for each sequence.")
        require(
            len(features) == len(transcripts),
            f"There are {len(features)} sequences but {len(transcripts)} transcripts. Give one for each.",
        )
    require(
        speakers is None or (not isinstance(speakers, str) and len(speakers) == len(features)),
        f"Give a list of {len(features)} speakers, one for each sequence.",
    )
    utterances, dim = [], None
    for index, sequence in enumerate(features):
        key = f"{name}[{index}]"
        try:
            frames: Any = sequence if isinstance(sequence, StoredFeatures) else np.asarray(sequence)
            frames = frames if frames.dtype == np.float32 else frames.astype(float, copy=False)
        except (TypeError, ValueError):
            raise JhmmError(
                f"{key} is not an array of numbers. Give a list of arrays [frame, dim]."
            ) from None
        require(
            len(frames.shape) == 2 and frames.shape[1],
            f"{key} has shape {frames.shape}. Give a list of arrays [frame, dim], one for each sequence.",
        )
        dim = dim or frames.shape[1]
        require(frames.shape[1] == dim, f"{key} has {frames.shape[1]} dimensions, but {name}[0] has {dim}.")
        if not len(frames):
            rejections.add(key, "It has no frames. Remove it.")
        elif not all((np.abs(frames[t : t + LONG]) < 1e15).all() for t in range(0, len(frames), LONG)):
            rejections.add(
                key, "It has values that are NaN, infinite or too large to square. Correct or remove it."
            )
        else:
            words = () if transcripts is None else tuple(map(str, labels(transcripts[index])))
            utterances.append(
                Utterance(key, frames, words, key if speakers is None else str(speakers[index]))
            )
    return utterances


def with_each(utterances: Sequence[Utterance], count: int, **fields: Sequence[Any] | None) -> list[Utterance]:
    """Give those of `count` arrays that became utterances a `weight` or a `lattice` each."""
    result = list(utterances)
    for name, values in fields.items():
        if values is not None:
            require(
                len(values) == count,
                f"There are {count} sequences but {len(values)} {name}s. Give one for each.",
            )
            for value in values:
                if name == "weight":
                    require_positive("A weight", value)
                else:
                    require(
                        isinstance(value, Lattice), f"Expected a jhmm.Lattice, not a {type(value).__name__}."
                    )
            by_id = {f"features[{index}]": value for index, value in enumerate(values)}
            result = [dataclasses.replace(own, **{name: by_id[own.id]}) for own in result]
    return result


def labels(transcript: Any) -> list[str | int]:
    if isinstance(transcript, str):
        return list(transcript.split())
    items = transcript.tolist() if hasattr(transcript, "tolist") else transcript
    items = (
        [getattr(item, "item", lambda item=item: item)() for item in items] if np.iterable(items) else [items]
    )
    require(
        all(isinstance(item, str | int) for item in items),
        f"Labels must be strings or integers: {transcript!r}",
    )
    return items
