"""Forced alignment: when each word and unit was said."""

import bisect
import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from jhmm import display
from jhmm.alignment.matching import CONTROLS, Gain, belonging, other_orders
from jhmm.alignment.references import NO_PATH, usable
from jhmm.alignment.sentences import best_paths
from jhmm.alignment.tracking import Followed, Tracker
from jhmm.backends.backend import Backend
from jhmm.corpus.rejections import LeftOut
from jhmm.features.stored import excerpt
from jhmm.features.utterances import Utterance
from jhmm.graphs.bands import Kind
from jhmm.inference.long_recordings import LOOKAHEAD
from jhmm.language.lexicon import Lexicon
from jhmm.model.acoustic import AcousticModel
from jhmm.parallel.workers import map_batches

LEAST_MATCH = 0.4  # A transcript belongs to a recording if this share of its words, or of the speech, aligns.
MISFIT = 1.0, 200.0  # A short one is in doubt if it scores below garbage by these nats, a frame and in all.
# A long one is aligned again if it loses this share of its words where there is time to say them in so many
# frames each, and the others beat garbage by less than these nats a frame.
MOST_LOST, SHORTEST_WORD, FAMILIAR = 0.02, 10, 0.5
HANDICAP = 1.25  # of garbage then, as a multiple of what wrong words lose to it
STRETCHES = 6, 800, 20  # on which that is measured: how many, their frames, and their words at most
CHUNK = 4096  # utterances that are aligned at once
FEWEST_WORDS = 3  # One or two may just be hard to recognise.
FOREIGN = "Its transcript does not match its audio. Check that the two belong together, and suit the model."


class Segment(NamedTuple):
    """A label, on the frames from `start` up to but not including `end`."""

    label: str | int
    start: int
    end: int


class Gap(NamedTuple):
    """Frames that do not match the transcript, and the positions of the words that were passed over there."""

    start: int
    end: int
    words: range


class Alignment(NamedTuple):
    """The words and units of one utterance, in order, with their frames. `align` returns these.

    Frames that no word and no gap covers are silence.

    A model with `posterior_edges` gives `word_edges` and `unit_edges`. Its `words` and `units` have the
    frames nearest to those, while `pdfs` and the confidences are still of the best path.

    Attributes:
        words: each has a `label`, and the frames from `start` up to but not including `end`.
        units: the words' units, in the same form. A word that the lexicon lacks has none.
        pdfs: `[frame]`, each frame's pdf, or -1 for garbage.
        score: the path's log score.
        confidences: `[word]`, the logistic function of each word's mean log-likelihood ratio against garbage.
            So 0.5 says nothing either way, and a word that the lexicon lacks has that.
        positions: `[word]`, each word's place in the transcript.
        gaps: in a long recording, the frames from `start` to `end` that do not match the transcript, with the
            positions of the `words` that were passed over there.
        unit_confidences: `[unit]`, like those of the words.
        word_edges: `[word, 2]`, the starts and ends in fractions of frames, or None.
        unit_edges: `[unit, 2]`, the same for the units.
        match: "good"; "poor" if the transcript belongs to the recording but fits it worse than garbage does;
            or "foreign" if it seems to be another recording's.
    """

    words: list[Segment]
    units: list[Segment]
    pdfs: np.ndarray
    score: float
    confidences: np.ndarray
    positions: np.ndarray
    gaps: list[Gap]
    unit_confidences: np.ndarray | None = None
    word_edges: np.ndarray | None = None
    unit_edges: np.ndarray | None = None
    match: Literal["good", "poor", "foreign"] = "good"

    def timed(self, tier: Literal["words", "units"]) -> list[tuple[str | int, float, float]]:
        """Each label with its start and its end in frames, as finely as they are known."""
        segments, edges = (self.words, self.word_edges) if tier == "words" else (self.units, self.unit_edges)
        if edges is None:
            return list(segments)
        return [
            (label, start, end) for (label, *_), (start, end) in zip(segments, edges.tolist(), strict=True)
        ]

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        """A notebook stores this beside the table. An hour's words would make it megabytes."""
        printer.text(f"Alignment of {len(self.words):,} words")

    def _repr_html_(self) -> str:
        title = (
            f"Alignment of {len(self.words):,} words in {len(self.pdfs):,} frames, with {len(self.gaps)} gaps"
        )
        rows = [
            (*word, f"{confidence:.2f}")
            for word, confidence in zip(self.words, self.confidences, strict=True)
        ]
        return display.table(title, ("word", "start", "end", "confidence"), rows)


def align_utterances(
    model: AcousticModel,
    lexicon: Lexicon,
    utterances: Sequence[Utterance],
    backend: Backend,
    lookahead: int = LOOKAHEAD,
    *,
    confidences: bool = False,
) -> tuple[dict[str, Alignment], LeftOut]:
    """Alignments by utterance id. Utterances that cannot be aligned are left out.

    Confidences need the score of every pdf. Unless they are asked for, a short utterance's may all be 0.5.
    With them, a transcript of another recording is aligned too, and `without_foreign` takes it out.
    """
    utterances, unusable = usable(utterances, lexicon, model, garbage=True)
    if not utterances:
        return {}, unusable
    alignments, unaligned = align_usable(
        model, lexicon, utterances, backend, lookahead, confidences=confidences
    )
    return alignments, unusable | unaligned


def align_usable(
    model: AcousticModel,
    lexicon: Lexicon,
    utterances: Sequence[Utterance],
    backend: Backend,
    lookahead: int = LOOKAHEAD,
    *,
    confidences: bool = False,
) -> tuple[dict[str, Alignment], LeftOut]:
    """As `align_utterances`, for those that `usable` returned."""
    short = [u for u in utterances if not u.long]
    alignments, left_out = _align_short(model, lexicon, short, backend, confidences) if short else ({}, {})
    if confidences:
        alignments |= _judged(model, lexicon, short, alignments, backend)
    long = [u for u in utterances if u.long]
    follow = functools.partial(_align_long, model, Tracker(lexicon, backend, lookahead), thorough=confidences)
    followed: Iterator[Alignment] = map(follow, long)  # A lone recording shows its own progress.
    if len(long) > 1:
        followed = map_batches(follow, long, "Aligning", finish=lambda found: found, threads=backend.threads)
    for utterance, found in zip(long, followed, strict=True):
        if confidences or found.match != "foreign":
            alignments[utterance.id] = found
        else:
            left_out[utterance.id] = FOREIGN
    return alignments, left_out


def align_in_chunks(
    model: AcousticModel,
    lexicon: Lexicon,
    utterances: Sequence[Utterance],
    backend: Backend,
    lookahead: int = LOOKAHEAD,
) -> Iterator[tuple[list[tuple[Utterance, Alignment]], LeftOut]]:
    """For each chunk, those that can be aligned and the others, without holding all the alignments."""
    for first in range(0, len(utterances), CHUNK):
        chunk = utterances[first : first + CHUNK]
        found, left_out = align_utterances(model, lexicon, chunk, backend, lookahead)
        yield [(utterance, found[utterance.id]) for utterance in chunk if utterance.id in found], left_out


def matches(alignment: Alignment, words: Sequence[str]) -> bool:
    spoken = sum(end - start for _, start, end in alignment.units)
    unmatched = sum(gap.end - gap.start for gap in alignment.gaps)
    return len(alignment.words) >= LEAST_MATCH * len(words) or spoken > LEAST_MATCH * (spoken + unmatched)


def without_foreign(alignments: dict[str, Alignment]) -> tuple[dict[str, Alignment], LeftOut]:
    """Leave out those whose transcripts seem to be of other recordings."""
    left_out = {key: FOREIGN for key, alignment in alignments.items() if alignment.match == "foreign"}
    return {key: alignment for key, alignment in alignments.items() if key not in left_out}, left_out


def _margin(*alignments: Alignment) -> tuple[float, int]:
    """By how much the words beat garbage, and on how many frames."""
    frames = np.array([end - start for found in alignments for _, start, end in found.words])
    odds = np.concatenate([[], *(found.confidences for found in alignments)]).clip(1e-12, 1 - 1e-12)
    return float(frames @ np.log(odds / (1 - odds))), int(frames.sum())


def _judged(
    model: AcousticModel,
    lexicon: Lexicon,
    utterances: Sequence[Utterance],
    alignments: dict[str, Alignment],
    backend: Backend,
) -> dict[str, Alignment]:
    """Those of the short utterances whose words fit far worse than garbage, each with its `match`."""
    margins = {key: _margin(found) for key, found in alignments.items() if len(found.words) >= FEWEST_WORDS}
    misfits = {key for key, (nats, frames) in margins.items() if nats < -max(MISFIT[0] * frames, MISFIT[1])}
    suspects = [utterance for utterance in utterances if utterance.id in misfits]
    controls = [
        dataclasses.replace(utterance, id=f"{number} {utterance.id}", words=words)
        for utterance in suspects
        for number, words in enumerate(other_orders(utterance.words))
    ]
    found, gains = _align_short(model, lexicon, controls, backend, True)[0] if controls else {}, {}
    for key in misfits:
        scores = [found[name].score for number in range(CONTROLS) if (name := f"{number} {key}") in found]
        margin, frames = margins[key]
        nats = alignments[key].score - float(np.mean(scores)) if scores else 0.0
        gains[key] = Gain(nats, frames, (nats - margin) / frames)
    belong = belonging(gains, {utterance.id: utterance.speaker for utterance in suspects})
    return {key: alignments[key]._replace(match="poor" if key in belong else "foreign") for key in misfits}


def _align_long(model: AcousticModel, tracker: Tracker, utterance: Utterance, *, thorough: bool) -> Alignment:
    """If garbage takes most of the recording, try again with garbage as poor as wrong words are.

    With `thorough`, likewise if it takes some and the words that are left hardly beat it.
    """

    def follow(words: Sequence[str], handicap: float = 0.0) -> Alignment:
        return read_path(tracker.follow(model, utterance.features, words, handicap), words, model.units)

    words = utterance.words
    found = follow(words)
    (margin, frames), matched = _margin(found), matches(found, words)
    lost = sum(len(gap.words) for gap in found.gaps if gap.end - gap.start >= SHORTEST_WORD * len(gap.words))
    if matched and not (thorough and lost > MOST_LOST * len(words) and margin < FAMILIAR * frames):
        return found
    loss = _loss_of_wrong_words(model, tracker.lexicon, utterance, tracker.backend)
    again, control = (follow(order, HANDICAP * loss) for order in (words, words[::-1]))
    if matches(again, words) and Gain(again.score - control.score, _margin(again)[1], loss).convincing:
        return again._replace(match="poor")
    return found if matched else again._replace(match="foreign")


def _loss_of_wrong_words(
    model: AcousticModel, lexicon: Lexicon, utterance: Utterance, backend: Backend
) -> float:
    """To garbage, on each frame, when the words are forced backwards onto some stretches of the recording."""
    known = [word for word in reversed(utterance.words) if word in lexicon.pronunciations]
    frames, (count, length, words) = len(utterance.features), STRETCHES
    words = int(np.clip(len(known) * length // frames, 1, words))
    stretches = [
        Utterance(
            str(number),
            excerpt(utterance.features, start := (frames - length) * number // count, start + length),
            tuple(known[len(known) * number // count :][:words]),
        )
        for number in range(count if known else 0)
    ]
    margin, frames = _margin(*_align_short(model, lexicon, stretches, backend, True)[0].values())
    return max(-margin / max(frames, 1), 0.0)


def _align_short(
    model: AcousticModel, lexicon: Lexicon, utterances: Sequence[Utterance], backend: Backend, margins: bool
) -> tuple[dict[str, Alignment], LeftOut]:
    alignments, left_out = {}, {}
    for utterance, path in best_paths(model, lexicon, utterances, backend, margins):
        if path:
            alignments[utterance.id] = read_path(path, utterance.words, model.units)
        else:
            left_out[utterance.id] = NO_PATH
    return alignments, left_out


def read_path(path: Followed, words: Sequence[str], unit_names: Sequence[str]) -> Alignment:
    """Words that are out of order count as unmatched, as few of them as possible."""
    rows, pdfs = np.asarray(path.rows), path.pdfs
    starts, ends = rows["start"], np.append(rows["start"][1:], len(pdfs))
    spoken = rows["kind"] <= Kind.UNKNOWN
    begins = np.diff(np.where(spoken, rows["position"], -1), prepend=-2) != 0
    first = np.flatnonzero(begins)
    last, margins = np.append(first[1:], len(rows)) - 1, np.add.reduceat(rows["margin"], first)
    chosen = np.flatnonzero(spoken[first])
    chosen = chosen[_longest_rise(rows["position"][first[chosen]].tolist())]
    kept = np.isin(np.cumsum(begins) - 1, chosen)
    positions, spans = (
        rows["position"][first[chosen]],
        np.stack([starts[first[chosen]], ends[last[chosen]]], 1),
    )

    entering = kept & (rows["unit"] >= 0)
    cuts = np.flatnonzero(entering | begins)
    is_unit, unit_margins = entering[cuts], np.add.reduceat(rows["margin"], cuts)
    unit_spans = np.stack([starts[cuts], np.append(starts[cuts[1:]], len(pdfs))], 1)[is_unit]
    units = zip(rows["unit"][entering].tolist(), *unit_spans.T.tolist(), strict=True)

    unmatched, gaps = np.flatnonzero(~kept & (rows["kind"] != Kind.PAUSE)), []
    follows, bounds = np.searchsorted(spans[:, 0], starts[unmatched]), [-1, *positions.tolist(), len(words)]
    for after in np.union1d(follows, np.flatnonzero(np.diff(bounds) > 1)).tolist():
        in_gap = unmatched[np.searchsorted(follows, after) : np.searchsorted(follows, after, "right")]
        start = end = int(spans[after - 1, 1]) if after else 0
        if len(in_gap):
            start, end = int(starts[in_gap[0]]), int(ends[in_gap[-1]])
        gaps.append(Gap(start, end, range(bounds[after] + 1, bounds[after + 1])))
        pdfs[start:end] = -1
    return Alignment(
        [
            Segment(words[position], *span)
            for position, span in zip(positions.tolist(), spans.tolist(), strict=True)
        ],
        [Segment(unit_names[unit], start, end) for unit, start, end in units],
        pdfs,
        path.score,
        _confidences(margins[chosen], spans),
        positions,
        gaps,
        _confidences(unit_margins[is_unit], unit_spans),
    )


def _confidences(margins: np.ndarray, spans: np.ndarray) -> np.ndarray:
    return 0.5 + 0.5 * np.tanh(0.5 * margins / (spans[:, 1] - spans[:, 0]))


def _longest_rise(values: Sequence[int]) -> list[int]:
    """The indices of a longest strictly rising subsequence, by patience sorting."""
    tails: list[int] = []  # for each length, the index of the least value that ends a rise so long
    before = []
    for index, value in enumerate(values):
        length = bisect.bisect_left(tails, value, key=values.__getitem__)
        before.append(tails[length - 1] if length else -1)
        tails[length : length + 1] = [index]
    rise, index = [], tails[-1] if tails else -1
    while index >= 0:
        rise.append(index)
        index = before[index]
    return rise[::-1]
