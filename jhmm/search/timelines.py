"""Put the alignments of utterances on their recordings' clocks, and write them."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Literal, NamedTuple

from jhmm.data.audio import audio_info
from jhmm.data.corpus import Entry
from jhmm.errors import require
from jhmm.formats.ctm import write_ctm
from jhmm.formats.interval import Interval
from jhmm.formats.mlf import write_mlf
from jhmm.formats.textgrid import write_textgrid
from jhmm.search.alignment import Alignment


class Timeline(NamedTuple):
    duration: float
    words: list[Interval]
    phones: list[Interval]


def timelines(
    entries: Sequence[Entry], alignments: Mapping[str, Alignment], shift: float
) -> dict[str, Timeline]:
    """One timeline for each recording. `shift` is a frame's length in seconds."""
    recordings: dict[str, Timeline] = {}
    for entry in sorted(
        (entry for entry in entries if entry.id in alignments), key=lambda entry: entry.start
    ):
        if entry.recording not in recordings:
            recordings[entry.recording] = Timeline(audio_info(entry.audio).duration, [], [])
        timeline, alignment = recordings[entry.recording], alignments[entry.id]
        limit = min(entry.end or timeline.duration, timeline.duration)
        for tier, segments in ((timeline.words, alignment.words), (timeline.phones, alignment.units)):
            for label, *frames in segments:
                start, end = (min(round(entry.start + frame * shift, 6), limit) for frame in frames)
                tier.append(Interval(start, end, str(label)))
    return recordings


def write_timelines(
    folder: Path, recordings: Mapping[str, Timeline], kind: Literal["textgrid", "ctm", "mlf"]
) -> None:
    tiers = ("words", "phones")
    if kind == "textgrid":
        # An id may have slashes, and must not lead out of the folder.
        names = {name.replace("/", "_").replace("\\", "_"): line for name, line in recordings.items()}
        require(len(names) == len(recordings), "Two recording ids differ only in / and _. Rename one.")
        for name, line in names.items():
            write_textgrid(folder / f"{name}.TextGrid", {t: getattr(line, t) for t in tiers}, line.duration)
    else:
        write = write_ctm if kind == "ctm" else write_mlf
        for tier in tiers:
            write(
                folder / f"{tier}.{kind}",
                {name: sorted(getattr(line, tier)) for name, line in recordings.items()},
            )
