"""A corpus on disk as the arrays that `fit`, `decode` and `align` take."""

import os
from pathlib import Path
from typing import NamedTuple

from jhmm.data.corpus import read_corpus
from jhmm.data.front_end import FrontEnd
from jhmm.data.long_features import Features
from jhmm.data.rejections import Rejections
from jhmm.data.utterances import load_utterances, usual_rate
from jhmm.search.recognizer import Recognizer


class Corpus(NamedTuple):
    features: list[Features]
    transcripts: list[list[str]]
    ids: list[str]
    speakers: list[str]


def load_corpus(path: str | os.PathLike[str], model: Recognizer | None = None) -> Corpus:
    """Features as `model` needs them, or else the default ones at the corpus's own sample rate.

    Utterances that cannot be read are left out with a warning. A corpus that has no transcripts at all
    gets empty ones. A long recording's features stay on disk: slice them, or read them all by `np.asarray`.
    """
    entries = read_corpus(Path(path))
    front_end, rejections = (
        (model and model.front_end) or FrontEnd(usual_rate(entries)),
        Rejections(len(entries)),
    )
    need_words = any(entry.words is not None for entry in entries)
    found = load_utterances(entries, front_end, rejections, need_words=need_words)
    rejections.settle()
    return Corpus(
        [u.features if u.long else u.features[:] for u in found],
        [list(u.words) for u in found],
        [u.id for u in found],
        [u.speaker for u in found],
    )
