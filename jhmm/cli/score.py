"""`jhmm score`."""

import dataclasses
import functools
import json as json_module
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from jhmm.cli.inputs import open_references
from jhmm.data.entries import Reading
from jhmm.data.transcripts import Speller
from jhmm.errors import require, some
from jhmm.formats.lexicon import read_lexicon
from jhmm.formats.phone_map import read_phone_map
from jhmm.formats.tables import read_transcripts
from jhmm.graphs.lexicon import rename
from jhmm.reporting import log
from jhmm.search.error_rates import ErrorRate, error_rate

Texts = Mapping[str, Sequence[str]]
Spell = Callable[[Sequence[str]], Sequence[str]]


def score(
    ref: Path,
    hyp: Path,
    /,
    *,
    against: Path | None = None,
    lexicon: Path | None = None,
    phone_map: Path | None = None,
    tier: str | None = None,
    verbatim: bool = False,
    json: bool = False,
) -> None:
    """Count substitutions, deletions and insertions.

    Parameters
    ----------
    ref
        A corpus, an MLF, or a file with lines of "id word ..." or "word ... (id)".
    hyp
        A file that decode wrote, or any other such file.
    against
        A second system's file. Gives the probability that HYP is better.
    lexicon
        Spell the references in phones, by each word's first pronunciation, to score decode --phones.
    phone_map
        Rename the phones on both sides, by a file's last column. Built in: timit (to 39) and broad.
    tier
        The tier of REF's TextGrids. In TIMIT, phones reads the .PHN files.
    verbatim
        Count letter case, punctuation and marks such as [noise] too.
    json
        Print JSON.
    """
    references, plain = open_references(ref, Reading(tier=tier)), not (verbatim or lexicon or phone_map)
    if lexicon:
        table = read_lexicon(lexicon)
        speller = tuple if verbatim else Speller(table.words)
        references = {key: speller(words) for key, words in references.items()}
        missing = sorted({word for words in references.values() for word in words}.difference(table.words))
        require(not missing, f"{lexicon} has no pronunciation for {some(missing)}. Add to it.")
        references = {key: table.spell(words) for key, words in references.items()}
    names = read_phone_map(phone_map).scoring if phone_map else {}
    if names and not any(token in names for text in references.values() for token in text):
        log.warning(
            "%s lists nothing that is in the references. Check letter case, and --lexicon.", phone_map
        )
    spell: Spell = Speller((), hyphens=True) if plain else functools.partial(rename, names=names)
    references = {key: spell(text) for key, text in references.items()}
    truth = list(references.values())
    result = error_rate(truth, _hypotheses(hyp, references, ref, spell))
    report, lines = _totals(result) | {"utterances": len(truth)}, [f"{hyp}: {result}"]
    if against:
        other = error_rate(truth, _hypotheses(against, references, ref, spell))
        probability = result.probability_better(other)
        report |= {"against": _totals(other), "probability_better": probability}
        lines += [f"{against}: {other}", f"Probability that {hyp} is better: {probability:.3f}"]
    print(json_module.dumps(report) if json else "\n".join(lines))


def _totals(errors: ErrorRate) -> dict[str, Any]:
    return {name: own for name, own in dataclasses.asdict(errors).items() if name != "by_utterance"}


def _hypotheses(path: Path, references: Texts, source: Path, spell: Spell) -> list[Sequence[str]]:
    texts = {key: spell(text) for key, text in read_transcripts(path).items()}
    require(
        not set(texts).isdisjoint(references),
        f"{path} and {source} have no utterance id in common. Check that they are for the same corpus.",
    )
    if missing := [key for key in references if key not in texts]:
        log.warning("%s has no line for %s. Their words count as deleted.", path, some(missing))
    if extra := [key for key in texts if key not in references]:
        log.warning("%s has no reference for %s. They are not scored.", source, some(extra))
    said, true = ({word for words in side.values() for word in words} for side in (texts, references))
    if said and len(said & true) < len(said) / 4:
        log.warning("Few tokens of %s are in the references. To score phones, give --lexicon.", path)
    return [texts.get(key, ()) for key in references]
