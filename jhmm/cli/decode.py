"""`jhmm decode`."""

from pathlib import Path
from typing import Any, Literal

from jhmm.cli.inputs import check_output, open_language_model, open_lexicon, open_lookahead, open_model
from jhmm.data.corpus import corpus_files, read_corpus
from jhmm.data.rejections import Rejections
from jhmm.errors import require
from jhmm.formats.tables import write_transcripts
from jhmm.reporting import log


def decode(
    model: Path,
    corpus: Path,
    /,
    *,
    out: Path,
    lm: Path | None = None,
    lexicon: Path | None = None,
    phones: bool = False,
    lm_weight: float | None = None,
    insertion_penalty: float | None = None,
    lookahead: int | None = None,
    lattices: Path | None = None,
    search: Literal["exact", "beam"] | None = None,
    beam: float | None = None,
    max_active: int | None = None,
    lattice_beam: float | None = None,
) -> None:
    """Recognise the words or the phones in recordings.

    Parameters
    ----------
    model
        A directory that train wrote.
    corpus
        A Kaldi data directory, a Sphinx .fileids file, or a folder of audio. It needs no transcripts.
    out
        The file to write, with an id and its words on each line.
    lm
        An ARPA model of any order, plain or gzipped, in place of the model's own.
    lexicon
        Pronunciations, in place of the model's own.
    phones
        Recognise any sequence of phones or graphemes, not words.
    lm_weight
        By default, the one that training tuned.
    insertion_penalty
        Taken off the score for each word. By default, the one that training tuned.
    lookahead
        In recordings over 30 seconds, the frames that the window sees past each choice. By default 256.
    lattices
        A folder in which to write each utterance's lattice, in HTK's SLF.
    search
        By default exact if the graph is small.
    beam
        Beam search keeps paths within so many LM weights of the best. By default 13, or 9 for lattices.
    max_active
        Beam search keeps at most so many states on a frame, 7000 by default. Not for lattices.
    lattice_beam
        A lattice keeps paths within so many LM weights of the best. By default 6.
    """
    from jhmm.data.lattice_files import store
    from jhmm.data.utterances import load_utterances
    from jhmm.search.decoder import Beams, make_decoder
    from jhmm.search.recognition import decode_utterances, lattices_of, search_settings
    from jhmm.training.storage import DESCRIPTION

    lookahead, entries = open_lookahead(lookahead), read_corpus(corpus)
    check_output(out, [lm, lexicon, model / DESCRIPTION, *corpus_files(corpus, entries)])
    given: dict[str, Any] = {"beam": beam, "max_active": max_active, "lattice_beam": lattice_beam}
    given = {name: value for name, value in given.items() if value is not None}
    beams = Beams(**given) if given else None
    require(lattices or lattice_beam is None, "--lattice-beam goes with --lattices.")
    if lattices:
        require(
            search != "exact" and max_active is None, "--lattices takes no --max-active, and no exact search."
        )
        check_output(lattices, folder=True, option="--lattices")
    recognizer = open_model(model)
    front_end = recognizer.require_front_end()
    loop, weights = search_settings(
        recognizer,
        open_language_model(lm),
        open_lexicon(lexicon, recognizer),
        phones,
        lm_weight,
        insertion_penalty,
    )
    rejections, texts = Rejections(len(entries)), {}
    utterances = load_utterances(entries, front_end, rejections, need_words=False)
    rejections.settle()
    if lattices:
        made = lattices_of(recognizer, loop, weights, beams or Beams(), utterances)
        for utterance, lattice in zip(utterances, made, strict=True):
            store(lattices, utterance.id, lattice)
            texts[utterance.id] = lattice.best()
    else:
        decoder = make_decoder(recognizer.acoustic, loop, lookahead, search, beams)
        texts = decode_utterances(decoder, recognizer, weights, utterances, rejections)
    write_transcripts(out, texts)
    log.info("Decoded %d of %d utterances into %s.", len(texts), len(entries), out)
