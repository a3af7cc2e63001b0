"""`jhmm decode`."""

from pathlib import Path

from jhmm.cli.inputs import check_output, open_language_model, open_lexicon, open_lookahead, open_model
from jhmm.data.corpus import corpus_files, read_corpus
from jhmm.data.rejections import Rejections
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
        An ARPA unigram or bigram, in place of the model's own.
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
    """
    from jhmm.data.utterances import load_utterances
    from jhmm.search.decoder import Decoder
    from jhmm.search.recognition import decode_utterances, search_settings
    from jhmm.training.storage import DESCRIPTION

    lookahead, entries = open_lookahead(lookahead), read_corpus(corpus)
    check_output(out, [lm, lexicon, model / DESCRIPTION, *corpus_files(corpus, entries)])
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
    decoder, rejections = Decoder(recognizer.acoustic, loop, lookahead), Rejections(len(entries))
    utterances = load_utterances(entries, front_end, rejections, need_words=False)
    texts = decode_utterances(decoder, recognizer, weights, utterances, rejections)
    write_transcripts(out, texts)
    log.info("Decoded %d of %d utterances into %s.", len(texts), len(entries), out)
