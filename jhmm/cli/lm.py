"""`jhmm lm`."""

from pathlib import Path
from typing import Literal

from jhmm.cli.inputs import check_output, open_references
from jhmm.data.language_models import write_language_model
from jhmm.data.transcripts import Speller
from jhmm.errors import require, some
from jhmm.formats.lexicon import read_lexicon
from jhmm.formats.tables import split_words
from jhmm.formats.text import read_lines
from jhmm.graphs.ngram import NGram
from jhmm.reporting import log


def lm(
    text: Path,
    /,
    *,
    out: Path,
    order: int = 3,
    lexicon: Path | None = None,
    smoothing: Literal["kneser-ney", "witten-bell"] = "kneser-ney",
    least: int = 1,
    verbatim: bool = False,
) -> None:
    """Estimate an n-gram language model from text.

    Parameters
    ----------
    text
        A corpus, or a file with a sentence on each line and no ids.
    out
        The ARPA file to write. It is gzipped if the name ends in .gz.
    order
        The longest n-grams.
    lexicon
        The vocabulary. All its words get a probability, and other words become <unk>.
    smoothing
        Interpolated modified Kneser-Ney, or Witten-Bell.
    least
        Keep n-grams of three or more words only if they are seen so often.
    verbatim
        Keep the text's letter case and punctuation.
    """
    check_output(out, [text, lexicon])
    require(least >= 1, f"--least must be at least 1, not {least}.")
    if text.is_dir() or text.suffix == ".fileids":
        sentences = [list(words) for words in open_references(text).values()]
    else:
        sentences = [list(split_words(line.text)) for line in read_lines(text)]
    require(any(sentences), f"{text} has no words. Write a sentence on each line.")
    known = read_lexicon(lexicon).pronunciations if lexicon else {}
    if not verbatim:
        speller = Speller(known, (word for words in sentences for word in words))
        sentences = [list(speller(words)) for words in sentences]
    if lexicon:
        said = {word for words in sentences for word in words}
        unknown = sorted(said.difference(known))
        require(len(unknown) < len(said), f"{text} and {lexicon} have no word in common. Check both.")
        if unknown:
            log.warning("%d words are not in the lexicon, and become <unk>: %s.", len(unknown), some(unknown))
        sentences = [[word if word in known else "<unk>" for word in words] for words in sentences]
    model = NGram.estimate(sentences, known, order, smoothing=smoothing, least=least)
    write_language_model(model, out)
    print(f"Saved {out}: {len(model.words)} words, {len(model.entries)} n-grams.")
