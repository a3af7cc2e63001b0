"""`jhmm score`."""

import contextlib
import functools
import json as json_module
import math
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from jhmm.cli.boundaries import score_boundaries
from jhmm.cli.inputs import open_references
from jhmm.corpus.entries import Entry, Reading
from jhmm.corpus.reading import is_corpus, read_corpus
from jhmm.errors import JhmmError, require, some
from jhmm.formats.lexicon import read_lexicon
from jhmm.formats.phone_map import read_phone_map
from jhmm.formats.stm import Item, all_words, respell
from jhmm.language.lexicon import rename
from jhmm.language.speller import Speller
from jhmm.reporting import log
from jhmm.scoring.error_rates import ErrorRate, error_rate, rate_of_located
from jhmm.scoring.hypotheses import References, read_hypotheses, read_timed_references
from jhmm.scoring.sclite import locate_sclite_errors

Texts = Mapping[str, Sequence[Item]]
Spell = Callable[[Sequence[str]], Sequence[str]]


def score(
    ref: Path,
    hyp: Path,
    /,
    *,
    boundaries: bool = False,
    against: Path | None = None,
    lexicon: Path | None = None,
    phone_map: Path | None = None,
    tier: str | None = None,
    verbatim: bool = False,
    encoding: str | None = None,
    json: bool = False,
) -> None:
    """Count substitutions, deletions and insertions, or measure how far boundaries are off.

    Parameters
    ----------
    ref
        A corpus, an STM, a CTM, an MLF, or a file with lines of "id word ..." or "word ... (id)".
    hyp
        A file that decode wrote, or any other such file. A CTM is matched with an STM or a corpus by time.
    boundaries
        Compare the times of words and phones. REF and HYP are then folders or files of alignments: TextGrids,
        CTM files, MLFs, the JSON or CSV that align wrote, or TIMIT's .wrd and .phn.
    against
        A second system's file. Gives the probability that HYP is better.
    lexicon
        Spell the references in phones, by each word's first pronunciation, to score decode --phones.
    phone_map
        Rename the phones on both sides, by a file's last column. Built in: timit (to 39) and broad.
    tier
        The tier of REF's TextGrids. In TIMIT, phones reads the .PHN files. With --boundaries, words or phones
        compares only those.
    verbatim
        Count letter case, punctuation and marks such as [noise] too.
    encoding
        The encoding of the text files that are not Unicode, such as cp1251.
    json
        Print JSON.
    """
    if boundaries:
        require(
            not (against or lexicon or verbatim), "--boundaries takes no --against, --lexicon or --verbatim."
        )
        names = read_phone_map(phone_map, encoding=encoding).scoring if phone_map else {}
        score_boundaries(ref, hyp, tier, names, encoding, json=json)
        return
    references = _open(ref, Reading(tier=tier, encoding=encoding))
    texts = _in_phones(references.texts, lexicon, verbatim, encoding) if lexicon else references.texts
    names = read_phone_map(phone_map, encoding=encoding).scoring if phone_map else {}
    if names and _vocabulary(texts).isdisjoint(names):
        log.warning(
            "%s lists nothing that is in the references. Check letter case, and --lexicon.", phone_map
        )
    plain = not (verbatim or lexicon or phone_map)
    like = (word for text in texts.values() for word in all_words(text))
    spell: Spell = Speller((), like, hyphens=True) if plain else functools.partial(rename, names=names)
    texts = _respelled(texts, spell)

    def errors_of(path: Path) -> ErrorRate:
        said = _respelled(read_hypotheses(path, references, encoding), spell)
        if (tokens := _vocabulary(said)) and len(tokens & _vocabulary(texts)) < len(tokens) / 4:
            log.warning("Few tokens of %s are in the references. To score phones, give --lexicon.", path)
        truth, found = list(texts.values()), [list(all_words(said.get(key, ()))) for key in texts]
        if references.format == "stm":
            return rate_of_located(list(map(locate_sclite_errors, truth, found)), list(map(len, truth)))
        return error_rate(truth, found)

    result = errors_of(hyp)
    report, lines = _totals(result) | {"utterances": len(texts)}, [f"{hyp}: {result}"]
    if against:
        other = errors_of(against)
        known = not math.isnan(probability := result.probability_better(other))
        report |= {"against": _totals(other), "probability_better": probability if known else None}
        report["gain_interval"] = gains = result.gain_interval(other) if known else None
        lines.append(f"{against}: {other}")
        if gains:
            low, high = gains
            lines.append(f"Share of the errors that {hyp} removes: 95% interval {low:.1%} to {high:.1%}")
            lines.append(f"Probability that {hyp} is better: {probability:.3f}")
    print(json_module.dumps(report) if json else "\n".join(lines))


def _open(path: Path, reading: Reading) -> References:
    def entries() -> list[Entry]:
        with contextlib.suppress(JhmmError):  # Transcripts alone are no corpus, and have no times.
            return read_corpus(path, reading)
        return []

    timed = read_timed_references(path, reading.encoding) if path.is_file() and not is_corpus(path) else None
    return timed or References(path, open_references(path, reading), functools.cache(entries))


def _in_phones(texts: Texts, path: Path, verbatim: bool, encoding: str | None) -> Texts:
    lexicon = read_lexicon(path, encoding=encoding)
    texts = texts if verbatim else _respelled(texts, Speller(lexicon.words))
    missing = sorted(_vocabulary(texts).difference(lexicon.words))
    require(not missing, f"{path} has no pronunciation for {some(missing)}. Add to it.")
    return _respelled(texts, lexicon.spell)


def _respelled(texts: Texts, spell: Spell) -> Texts:
    return {key: respell(text, spell) for key, text in texts.items()}


def _vocabulary(texts: Texts) -> set[str]:
    return {word for text in texts.values() for word in all_words(text)}


def _totals(errors: ErrorRate) -> dict[str, Any]:
    interval = None if math.isnan(errors.interval[0]) else errors.interval
    counts = {name: getattr(errors, name) for name in ("words", "substitutions", "deletions", "insertions")}
    return {"rate": errors.rate, "interval": interval} | counts
