"""Give utterances the segments that a user has for them."""

import dataclasses
import operator
from collections.abc import Mapping, Sequence
from typing import Any

from jhmm.data.corpus import Entry
from jhmm.data.utterances import Utterance
from jhmm.errors import JhmmError, require, some
from jhmm.formats.ctm import ctm_name
from jhmm.formats.interval import Interval
from jhmm.reporting import log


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
