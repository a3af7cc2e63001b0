"""From transcripts as people type them to the words of a vocabulary."""

import dataclasses
import functools
import re
from collections.abc import Collection, Iterable, Sequence

from jhmm.data.entries import Entry
from jhmm.errors import some
from jhmm.reporting import log

_PLAIN = str.maketrans(
    dict.fromkeys("\u2018\u2019\u02bc`\u00b4", "'")
    | dict.fromkeys("\u201c\u201d\u201e", '"')
    | dict.fromkeys("\u2010\u2011", "-")
)
_STOPS = '.,;:!?"()[]{}*\u00ab\u00bb\u2039\u203a\u00bf\u00a1\u2026\u2013\u2014\u3001\u3002\uff0c\uff01\uff1f'
_EDGES = _STOPS + "'-_/"
# Between two words. A mark between digits is part of a number.
_BREAK = re.compile(rf"(?<!\d)[.,:]|[.,:](?!\d)|--+|[{re.escape(_STOPS.translate(dict.fromkeys(b'.,:')))}]")
_EVENT = re.compile(r"(\[[^\[\]]{0,80}\]|<(?!\s)[^<>]{0,80}>|\{[^{}]{0,80}\}|\+\+\S{1,80}\+\+)")
_NO_SPEECH = ("sil", "sp")
_LONGEST = 200  # characters in a token that is worth looking into


class Speller:
    """A word that the vocabulary has stays as it is. Others lose their case and then their punctuation, until
    it has them. What it still lacks comes out without punctuation, in the letter case of `like`."""

    def __init__(self, vocabulary: Collection[str], like: Iterable[str] = (), hyphens: bool = False) -> None:
        """With `hyphens`, an unknown word is cut at them."""
        words = [own for own in [*vocabulary] or like if own.lower() != own.upper()]
        self.case = str.upper if 2 * sum(map(str.isupper, words)) > len(words) else str.lower
        self.known, self.hyphens = set(vocabulary), hyphens
        self.folded = {_folded(own): own for own in sorted(vocabulary, key=lambda w: (w == self.case(w), w))}
        self.token = functools.cache(self._token)

    def __call__(self, words: Sequence[str]) -> tuple[str, ...]:
        if self.known.issuperset(words):
            return tuple(words)
        # Brackets within a known word, as in Switchboard's th[e]-, mark no event.
        text = " ".join(f"\0{n}" if word in self.known else word for n, word in enumerate(words))
        result: list[str] = []
        for number, part in enumerate(_EVENT.split(text)):
            if number % 2:
                result += [own] if (own := self._find(part) or part * (part.lower() == "<unk>")) else []
                continue
            for token in part.split():
                result += [words[int(token[1:])]] if token[0] == "\0" else self.token(token)
        return tuple(result)

    def _find(self, text: str) -> str | None:
        return text if text in self.known else self.folded.get(_folded(text))

    def _token(self, token: str) -> list[str]:
        token = re.sub(r"(?<=\w)\(\d\)$", "", token.translate(_PLAIN))  # Sphinx names a pronunciation so.
        core = token.strip(_EDGES)
        if len(token) > _LONGEST or not core:
            return [token] if core else []
        first = token.index(core)
        before, after = token[max(first - 1, 0) : first], token[first + len(core) :][:1]
        for form in (token, before + core + after, core + after, before + core, core):
            if found := self._find(form):
                return [found]
        if after == "'" and core.lower().endswith("in") and (found := self._find(core + "g")):
            return [found]
        if len(parts := _BREAK.split(token)) > 1:
            return [word for part in parts for word in self.token(part)]
        if len(parts := re.split(r"[-/]", core)) > 1:
            if found := self._find("".join(parts)):
                return [found]
            words = [word for part in parts for word in self.token(part)]
            if self.hyphens or self.known.issuperset(words):
                return words
        if self.known and core.lower() in _NO_SPEECH:
            return []
        return [self.case(before * (before == "-" and core[0].isdigit()) + core)]


def _folded(text: str) -> str:
    return text.translate(_PLAIN).casefold()


def respelled(entries: Sequence[Entry], vocabulary: Collection[str] = ()) -> list[Entry]:
    """Without a vocabulary, all words get the letter case that most of them have."""
    speller = Speller(vocabulary, (word for entry in entries for word in entry.words or ()))
    result = [
        dataclasses.replace(own, words=speller(own.words)) if own.words and not own.verbatim else own
        for own in entries
    ]
    changed = {
        word: None
        for old, new in zip(entries, result, strict=True)
        for word in sorted(set(old.words or ()).difference(new.words or ()))
    }
    if changed:
        log.info("Read %s without their letter case, punctuation or marks.", some(changed, 5))
    return result
