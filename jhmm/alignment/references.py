"""Turn transcripts into graphs, and turn away utterances that no path could fit."""

import dataclasses
import itertools
import operator
from collections import Counter
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import numpy as np

from jhmm.corpus.rejections import LeftOut
from jhmm.errors import JhmmError, require, some
from jhmm.features.utterances import Utterance
from jhmm.language.lexicon import Lexicon
from jhmm.model.acoustic import AcousticModel
from jhmm.parallel.spool import Spool
from jhmm.parallel.workers import map_forked
from jhmm.reporting import log, track

Built = TypeVar("Built")

CHUNK = 600  # words whose graphs are built at once
NO_PATH = "No path through its transcript has its number of frames. Check the transcript and the topology."


def usable(
    utterances: Sequence[Utterance],
    lexicon: Lexicon,
    model: AcousticModel,
    *,
    garbage: bool = False,
    warn: bool = True,
) -> tuple[list[Utterance], LeftOut]:
    """Those whose words have pronunciations, and whose length suits their transcript.

    In a long recording, and with `garbage` in any, a word without a pronunciation is only withheld,
    unless most words lack one.
    """
    model.require_units(lexicon.units)
    shortest = {unit: model.topology(unit).min_frames for unit in lexicon.units}
    known = lexicon.pronunciations
    words = [word in known for utterance in utterances for word in utterance.words]
    garbage = garbage and 2 * sum(words) >= len(words)
    kept, unknown, left_out = [], list[Utterance](), LeftOut()
    for utterance in utterances:
        frames, text = len(utterance.features), utterance.words
        lacking = {position: word for position, word in enumerate(text) if word not in known}
        try:
            if 2 * len(lacking) > len(text) if utterance.long else not garbage:
                lexicon.require_words(text)
            require(
                text or lexicon.silence, "Its transcript is empty, and there is no silence unit. Remove it."
            )
            needed = sum(min(sum(map(shortest.__getitem__, p)) for p in known[w]) for w in text if w in known)
            needed = needed if text else shortest[lexicon.silence or ""]
            require(
                frames >= needed or utterance.long,
                f"It is too short for its transcript, with {frames} frames where {needed} are needed. "
                "Check that the two belong together, or use fewer states.",
            )
        except JhmmError as error:
            left_out[utterance.id] = str(error)
            continue
        if not utterance.withheld.issuperset(lacking):
            unknown.append(utterance)
            utterance = dataclasses.replace(utterance, withheld=utterance.withheld.union(lacking))
        kept.append(utterance)
    if warn:
        warn_of_unknown_words(unknown, lexicon)
    return kept, left_out


def warn_of_unknown_words(utterances: Sequence[Utterance], lexicon: Lexicon) -> None:
    lacking = [[word for word in u.words if word not in lexicon.pronunciations] for u in utterances]
    if counts := Counter(itertools.chain.from_iterable(lacking)):
        log.warning(
            "No pronunciation for %s. A garbage model stands in, %d times in %d utterances.%s",
            *(some((word for word, _ in counts.most_common()), 20), counts.total(), sum(map(bool, lacking))),
            lexicon.why_missing(counts),
        )


def reference_graphs(
    utterances: Sequence[Utterance],
    model: AcousticModel,
    build: Callable[[Sequence[Sequence[str]], AcousticModel], Sequence[Built]],
) -> Sequence[Built]:
    """`build` gets some transcripts at a time and a copy of the model on the host. It must not use JAX."""
    host = jax.device_get(model)

    def of_chunk(texts: list[tuple[str, ...]]) -> list[Built]:
        distinct = list(dict.fromkeys(texts))
        return list(map(dict(zip(distinct, build(distinct, host), strict=True)).__getitem__, texts))

    words = np.cumsum([len(utterance.words) + 2 for utterance in utterances]) // CHUNK
    runs = itertools.groupby(zip(words.tolist(), utterances, strict=True), operator.itemgetter(0))
    chunks = [[utterance.words for _, utterance in run] for _, run in runs]
    built = map_forked(of_chunk, chunks, len(utterances) // 8)
    return Spool(itertools.chain.from_iterable(track(built, "Graphs", len(chunks))))
