"""Put the alignments of utterances on their recordings' clocks, and write them."""

import contextlib
import dataclasses
import functools
import heapq
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Literal, NamedTuple

from jhmm.data.entries import Entry
from jhmm.data.sources import duration
from jhmm.errors import JhmmError, require
from jhmm.formats.ctm import write_ctm
from jhmm.formats.interval import Interval, Scored
from jhmm.formats.mlf import write_mlf
from jhmm.formats.report import Finding
from jhmm.formats.textgrid import write_textgrid
from jhmm.search.alignment import Alignment
from jhmm.search.misfits import Misfit, failures, worst_fits

WORST = 20  # poor fits in a report


class Placed(NamedTuple):
    """An aligned utterance within its recording."""

    entry: Entry
    words: Sequence[str]
    alignment: Alignment
    shift: float  # a frame's length in seconds
    limit: float

    def times(self, start: int, end: int) -> tuple[float, float]:
        start_time, end_time = (
            min(round(self.entry.start + n * self.shift, 6), self.limit) for n in (start, end)
        )
        return start_time, end_time

    def spoken(self) -> Iterator[Scored]:
        for (label, *frames), confidence in zip(
            self.alignment.words, self.alignment.confidences, strict=True
        ):
            yield Scored(*self.times(*frames), str(label), float(confidence))

    def phones(self) -> Iterator[Interval]:
        return (Interval(*self.times(*frames), str(label)) for label, *frames in self.alignment.units)

    def confidences(self) -> Iterator[Interval]:
        return (Interval(word.start, word.end, f"{word.confidence:.2f}") for word in self.spoken())

    def finding(self, misfit: Misfit) -> Finding:
        times = self.times(misfit.start, misfit.end)
        return Finding(
            self.entry.recording, *times, misfit.problem, misfit.confidence, " ".join(misfit.words)
        )


@dataclasses.dataclass
class Timeline:
    duration: float
    parts: list[Placed]

    def tier(self, read: Callable[[Placed], Iterator[Interval | Scored]]) -> Iterator[Interval | Scored]:
        return heapq.merge(*map(read, self.parts), key=lambda own: own.start)


def timelines(
    entries: Sequence[Entry],
    texts: Mapping[str, Sequence[str]],
    alignments: Mapping[str, Alignment],
    shift: float,
) -> dict[str, Timeline]:
    """One timeline for each recording. Transcripts and alignments are by utterance."""
    recordings: dict[str, Timeline] = {}
    for entry in (entry for entry in entries if entry.id in alignments):
        if entry.recording not in recordings:
            recordings[entry.recording] = Timeline(0, [])
        line = recordings[entry.recording]
        if entry.features or not line.parts:
            line.duration = max(line.duration, duration(entry, shift))
        limit = min(entry.end or line.duration, line.duration)
        line.parts.append(Placed(entry, texts[entry.id], alignments[entry.id], shift, limit))
    return recordings


def findings(
    entries: Sequence[Entry], recordings: Mapping[str, Timeline], left_out: Mapping[str, str], shift: float
) -> list[Finding]:
    """All that was not aligned, in order of time, and then the stretches that fit worst."""
    parts = [part for line in recordings.values() for part in line.parts]
    failed = [part.finding(own) for part in parts for own in failures(part.alignment, part.words)]
    for entry in (entry for entry in entries if entry.id in left_out):
        end = entry.end
        with contextlib.suppress(JhmmError):  # That it cannot be read may be the reason.
            end = end or duration(entry, shift)
        failed.append(Finding(entry.recording, entry.start, end, "left out", None, left_out[entry.id]))
    poor = (part.finding(own) for part in parts for own in worst_fits(part.alignment))
    return sorted(failed, key=lambda own: own[:2]) + heapq.nsmallest(
        WORST, poor, lambda own: own.confidence or 0
    )


def textgrid_name(recording: str) -> str:
    """An id may have slashes, and must not lead out of the folder."""
    return recording.replace("/", "_").replace("\\", "_") + ".TextGrid"


def write_timelines(
    folder: Path, recordings: Mapping[str, Timeline], kind: Literal["textgrid", "ctm", "mlf"]
) -> None:
    tiers: dict[str, Callable[[Placed], Iterator[Interval | Scored]]] = {
        "words": Placed.spoken,
        "phones": Placed.phones,
    }
    if kind == "textgrid":
        names = {textgrid_name(name): line for name, line in recordings.items()}
        require(len(names) == len(recordings), "Two recording ids differ only in / and _. Rename one.")
        tiers["confidence"] = Placed.confidences
        for name, line in names.items():
            readers = {tier: functools.partial(line.tier, read) for tier, read in tiers.items()}
            write_textgrid(folder / name, readers, line.duration)
    else:
        write = write_ctm if kind == "ctm" else write_mlf
        for tier, read in tiers.items():
            write(folder / f"{tier}.{kind}", {name: line.tier(read) for name, line in recordings.items()})
