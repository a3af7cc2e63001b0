"""A corpus on disk as the arrays that `fit`, `decode` and `align` take."""

import os
from pathlib import Path
from typing import NamedTuple

from jhmm.data.corpus import read_corpus
from jhmm.data.entries import Reading
from jhmm.data.rejections import Rejections
from jhmm.data.sources import usual_front_end
from jhmm.data.stored_features import Features
from jhmm.data.transcripts import respelled
from jhmm.data.utterances import load_utterances
from jhmm.graphs.lexicon import Lexicon
from jhmm.search.recognizer import Recognizer


class Corpus(NamedTuple):
    features: list[Features]
    transcripts: list[list[str]]
    ids: list[str]
    speakers: list[str]


def load_corpus(
    path: str | os.PathLike[str],
    model: Recognizer | None = None,
    *,
    lexicon: Lexicon | None = None,
    transcripts: str | os.PathLike[str] | None = None,
    tier: str | None = None,
    verbatim: bool = False,
    channel: int | None = None,
    features: bool = False,
) -> Corpus:
    """Features as `model` needs them, or else the default ones at the corpus's own sample rate.

    Transcripts are spelled as `lexicon` or the model has their words. The rest is as on the command line.

    Utterances that cannot be read are left out with a warning. A corpus that has no transcripts at all
    gets empty ones. A long recording's features stay on disk: slice them, or read them all by `np.asarray`.
    """
    file = None if transcripts is None else Path(transcripts)
    reading = Reading(transcripts=file, tier=tier, verbatim=verbatim, channel=channel, features=features)
    return corpus_arrays(Path(path), model, reading, lexicon)


def corpus_arrays(
    path: Path, model: Recognizer | None, reading: Reading, lexicon: Lexicon | None = None
) -> Corpus:
    entries = respelled(
        read_corpus(path, reading), lexicon.words if lexicon else model.labels if model else ()
    )
    front_end, rejections = (model and model.front_end) or usual_front_end(entries), Rejections(len(entries))
    need_words = any(entry.words is not None for entry in entries)
    found = load_utterances(entries, front_end, rejections, need_words=need_words)
    rejections.settle()
    return Corpus(
        [u.features if u.long else u.features[:] for u in found],
        [list(u.words) for u in found],
        [u.id for u in found],
        [u.speaker for u in found],
    )
