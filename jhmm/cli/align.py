"""`jhmm align`."""

from pathlib import Path
from typing import Literal

from jhmm.cli.inputs import check_output, open_lexicon, open_model
from jhmm.data.corpus import read_corpus
from jhmm.data.rejections import Rejections
from jhmm.reporting import log


def align(
    model: Path,
    corpus: Path,
    /,
    *,
    out: Path,
    lexicon: Path | None = None,
    format: Literal["textgrid", "ctm", "mlf"] = "textgrid",
) -> None:
    """Find when each word and phone of the transcripts was said.

    Parameters
    ----------
    model
        A directory that train wrote.
    corpus
        A Kaldi data directory, a Sphinx .fileids file, or a folder of audio with .lab or .txt files.
    out
        The directory to write in.
    lexicon
        Pronunciations, in place of the model's own.
    format
        A TextGrid for each recording, or one file of words and one of phones.
    """
    from jhmm.data.utterances import load_utterances
    from jhmm.search.alignment import align_utterances
    from jhmm.search.recognition import checked
    from jhmm.search.timelines import timelines, write_timelines

    entries = read_corpus(corpus)
    check_output(out, folder=True)
    recognizer, rejections = open_model(model), Rejections(len(entries))
    front_end, given = recognizer.require_front_end(), open_lexicon(lexicon, recognizer)
    utterances = checked(recognizer, load_utterances(entries, front_end, rejections))
    words = (word for utterance in utterances for word in utterance.words)
    found = align_utterances(
        recognizer.acoustic, given or recognizer.lexicon_for(words), utterances, rejections
    )
    write_timelines(out, timelines(entries, found, front_end.frame_seconds), format)
    log.info("Aligned %d of %d utterances into %s.", len(found), len(entries), out)
