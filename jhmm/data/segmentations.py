"""Give utterances the segments that a user has for them."""

import dataclasses
import operator
from collections.abc import Mapping, Sequence
from pathlib import Path, PurePosixPath
from typing import Any

from jhmm.data.audio import audio_info
from jhmm.data.entries import Entry
from jhmm.data.folder_corpus import AUDIO_SUFFIXES, Files, chosen_tiers, files_by_name, recording_names
from jhmm.data.utterances import Utterance
from jhmm.errors import JhmmError, require, some
from jhmm.formats.ctm import ctm_name, read_ctm
from jhmm.formats.interval import Interval
from jhmm.formats.lexicon import without_stress
from jhmm.formats.mlf import HEADER, TICKS, label_times, split_mlf
from jhmm.formats.text import read_lines
from jhmm.formats.textgrid import read_textgrid
from jhmm.reporting import log

TIMIT_RATE = 16_000  # for label files with no audio beside them


def read_segmentation(path: Path, tier: str) -> dict[str, list[Interval]]:
    """By recording, from a CTM file, an MLF, or a folder of TextGrids or of TIMIT's or HTK's label files."""
    if not path.is_dir():
        lines = read_lines(path)
        if not lines or lines[0].text != HEADER:
            return read_ctm(path)
        found = {PurePosixPath(name.text): label_times(own) for name, own in split_mlf(lines)}
    else:
        suffixes = ".wrd" if tier == "words" else ".phn", ".textgrid", ".lab"
        found = {
            stem: _intervals(files, suffix, tier)
            for stem, files in files_by_name(path).items()
            if (suffix := next((own for own in suffixes if own in files), None))
        }
    require(found, f"{path} has no segments. Give a CTM file, an MLF, or a folder of TextGrid or .PHN files.")
    return {
        ctm_name(name): [own._replace(label=without_stress(own.label)) for own in found[stem]]
        for stem, name in recording_names(list(found)).items()
    }


def _intervals(files: Files, suffix: str, tier: str) -> list[Interval]:
    if suffix == ".textgrid":
        tiers = chosen_tiers(files[suffix], read_textgrid(files[suffix]), tier)
        return sorted(own for intervals in tiers.values() for own in intervals)
    rates = (audio_info(files[own]).sample_rate for own in AUDIO_SUFFIXES if own in files)
    return label_times(read_lines(files[suffix]), TICKS if suffix == ".lab" else next(rates, TIMIT_RATE))


def with_frames(utterances: Sequence[Utterance], segments: Sequence[Any], total: int) -> list[Utterance]:
    """`segments` has a list of `(unit, start, end)` for each of the `total` arrays given to `from_arrays`."""
    require(len(segments) == total, f"There are {total} sequences but {len(segments)} lists of segments.")
    given = {}
    for index, own in enumerate(segments):
        try:
            given[f"features[{index}]"] = tuple((str(u), *map(operator.index, (a, b))) for u, a, b in own)
        except (TypeError, ValueError):
            raise JhmmError(f"segments[{index}] must be a list of (unit, first frame, end frame).") from None
    return [dataclasses.replace(utterance, segments=given[utterance.id]) for utterance in utterances]  # type: ignore[arg-type]


def with_times(
    utterances: Sequence[Utterance],
    corpus: Sequence[Entry],
    times: Mapping[str, Sequence[Interval]],
    shift: float,
) -> list[Utterance]:
    """`times` is by recording, and `shift` a frame's length. An utterance gets those centred in it."""
    entries, result = {entry.id: entry for entry in corpus}, []
    for utterance in utterances:
        entry, frames, found = entries[utterance.id], len(utterance.features), []
        for start, end, label in times.get(ctm_name(entry.recording), ()):
            first, last = (round((time - entry.start) / shift) for time in (start, end))
            if 0 <= first + last < 2 * frames:
                found.append((label, max(first, 0), min(last, frames)))
        result.append(dataclasses.replace(utterance, segments=tuple(found) or None))
    if lacking := [utterance.id for utterance in result if utterance.segments is None]:
        log.warning("The segmentation has nothing for %s, so the model segments them.", some(lacking))
    return result
