"""A large vocabulary's units in context, by composing transducers (Mohri, Pereira and Riley, "Speech
Recognition with Weighted Finite-State Transducers").

Each word is followed by a symbol that names its pronunciation. That makes the graph determinisable,
homophones and all, and shows a lattice where the word ends.
"""

import contextlib
import math
import os
from collections.abc import Iterator
from typing import Any

import kaldifst  # Its import would never return after kaldilm's.
import kaldilm
import numpy as np

from jhmm.formats.arpa import write_arpa
from jhmm.formats.fst import Fst
from jhmm.formats.text import write_lines
from jhmm.graphs.builders import WORD_PAUSE, Loop, searchable
from jhmm.graphs.grammar import EDGE_PAUSE
from jhmm.graphs.graph import NO_WORD, SILENCE
from jhmm.graphs.joins import groups
from jhmm.graphs.layout import integers
from jhmm.graphs.network import Wiring
from jhmm.graphs.ngram import END, NEVER, START
from jhmm.model.acoustic import AcousticModel
from jhmm.model.tying import OFFSETS
from jhmm.search.openfst import from_library, scratch, to_library

_BACK_OFF, _FIRST_WORD = 1, 4  # among the language model's symbols, around the sentence marks
_DELTA = 1e-5  # weights closer than this count as equal


def composed(loop: Loop, model: AcousticModel) -> Wiring:
    """Links name entries of the lexicon. They do so as many units before the word's end as contexts reach."""
    model.require_units(loop.lexicon.units)
    width, phones = model.tying.width, 4 * len(model.units)
    fst = _optimised(kaldifst.compose(_lexicon(loop, model), _language_model(loop)))
    marks = list(range(phones + 1, phones + 3 + len(loop.lexicon.entries)))
    fst, labels = kaldifst.compose_context(marks, 2 * width + 1, width, fst)
    arcs = from_library(fst)
    del fst

    spoken = np.array([len(own) > 0 and own[len(own) // 2] > 0 for own in labels])
    windows = np.array([own for own, flag in zip(labels, spoken, strict=True) if flag]) - 1
    units = np.where(windows < 0, model.tying.trees.edge if model.tying.trees else 0, windows // 4)
    flags = windows[:, width] >> 1 & 1, windows[:, width] & 1
    contexts = np.column_stack([*flags, *(units[:, width + own] for own in OFFSETS[: 2 * width])])
    pdfs = model.tying.lookup(units[:, width], contexts)
    kinds, kind = groups(units[:, width], *pdfs.T)
    if width > 1:  # Many quinphones share their states, and would crowd the beam with copies of one path.
        alike = np.arange(len(labels), dtype=np.int32)
        alike[spoken] = alike[spoken][kinds][kind]
        arcs = arcs._replace(input=alike[arcs.input])
        arcs = from_library(_optimised(to_library(arcs)))
    # The back-off symbol, the pause's and the entries' are one after another.
    word = np.array([-own[0] - phones - 3 if own and own[0] < 0 else -2 for own in labels])
    word = integers(np.select([word == -2, word == -1], [NO_WORD, SILENCE], word))

    said, empty = np.flatnonzero(spoken[arcs.input]), np.flatnonzero(~spoken[arcs.input])
    own = kind[(np.cumsum(spoken) - 1)[arcs.input[said]]]
    first, copy = groups(own, arcs.target[said])  # Arcs that sound alike and meet share their states.
    final, rows = np.flatnonzero(arcs.finals[:, 0] < np.inf), kinds[own[first]]
    links = [
        ([0], [arcs.start + 1], [0.0], [NO_WORD]),
        (arcs.source[empty] + 1, arcs.target[empty] + 1, -arcs.cost[empty, 0], word[arcs.input[empty]]),
        (arcs.source[said] + 1, ~copy, -arcs.cost[said, 0], NO_WORD),
        (~np.arange(len(first)), arcs.target[said[first]] + 1, 0.0, NO_WORD),
        (final + 1, 0, -arcs.finals[final, 0], NO_WORD),
    ]
    columns = zip(*(np.broadcast_arrays(*own) for own in links), strict=True)
    fields = (np.concatenate(own, dtype=dtype) for own, dtype in zip(columns, "iifi", strict=True))
    return Wiring(integers(units[rows, width]), pdfs[rows], *fields)


def _optimised(fst: Any) -> Any:
    kaldifst.determinize_star(fst, delta=_DELTA, use_log=False)
    kaldifst.minimize_encoded(fst, delta=_DELTA)
    return fst


def _lexicon(loop: Loop, model: AcousticModel) -> Any:
    """From units, each with whether it begins and ends a word, to the words of `_language_model`."""
    lexicon, numbers = loop.lexicon, {unit: number for number, unit in enumerate(model.units)}
    phones, known = 4 * len(numbers), set(searchable(lexicon, loop.language_model))
    start, between, before_pause, after_word, nodes = 0, 1, 2, 3, 5
    arcs: list[tuple[int, int, int, int, float]] = [(between, between, phones + 1, _BACK_OFF, 0.0)]

    def symbol(unit: str, begins: bool, ends: bool) -> int:
        return 1 + 4 * numbers[unit] + (model.tying.width > 0) * (2 * begins + ends)

    for node, pause in ((start, EDGE_PAUSE), (after_word, WORD_PAUSE)):
        arcs.append((node, between, 0, 0, -math.log1p(-pause) if lexicon.silence else 0.0))
        if lexicon.silence:
            arcs.append((node, before_pause, symbol(lexicon.silence, True, True), 0, -math.log(pause)))
    arcs.append((before_pause, between, phones + 2, 0, 0.0))
    for entry, (word, units) in enumerate(lexicon.entries):
        if word in known:
            node, output, cost = (
                between,
                _FIRST_WORD + lexicon.numbers[word],
                -lexicon.log_probability(word, units),
            )
            for place, unit in enumerate(units):
                arcs.append((node, nodes, symbol(unit, place == 0, place == len(units) - 1), output, cost))
                node, nodes, output, cost = nodes, nodes + 1, 0, 0.0
            arcs.append((node, after_word, phones + 3 + entry, 0, 0.0))
    *columns, costs = np.array(sorted(arcs, key=lambda arc: (arc[0], arc[3]))).T
    finals = np.where(np.arange(nodes) == between, 0, np.inf)[:, None]
    source, target, inputs, outputs = map(integers, columns)
    return to_library(Fst(start, finals, source, target, inputs, outputs, costs[:, None]))


def _language_model(loop: Loop) -> Any:
    """It puts out nothing. kaldilm ends the process on a fault, so it gets only what it can take."""
    symbols = {
        word: _FIRST_WORD + loop.lexicon.numbers[word]
        for word in searchable(loop.lexicon, loop.language_model)
    }
    names = {word: str(number) for word, number in symbols.items()} | {START: START, END: END}
    entries: dict[tuple[str, ...], tuple[float, float]] = {(START,): (NEVER, 0.0), (END,): (0.0, 0.0)}
    for words, probability, backoff in loop.language_model.entries:
        if all(map(names.__contains__, words)) and START not in words[1:] and END not in words[:-1]:
            entries[tuple(map(names.__getitem__, words))] = probability, backoff
    for words in list(entries):  # A pruned model may list an n-gram and not its history.
        while len(words := words[:-1]) > 1 and words not in entries:
            spelled = [own if own == START else loop.lexicon.words[int(own) - _FIRST_WORD] for own in words]
            entries[words] = (
                loop.language_model.log_probability(spelled[-1], spelled[:-1]) / math.log(10),
                0.0,
            )
    with scratch() as folder, _silenced():
        arpa, table, out = (str(folder / name) for name in ("arpa", "words", "fst"))
        write_arpa(folder / "arpa", [(words, *own) for words, own in entries.items()])
        special = "<eps> 0", f"#0 {_BACK_OFF}", f"{START} 2", f"{END} 3"
        write_lines(folder / "words", [*special, *(f"{own} {own}" for own in symbols.values())])
        kaldilm.arpa2fst(arpa, out, disambig_symbol="#0", read_symbol_table=table)
        fst = from_library(kaldifst.StdVectorFst.read(out))
    fst = to_library(fst._replace(output=0 * fst.output))
    kaldifst.arcsort(fst, "ilabel")
    return fst


@contextlib.contextmanager
def _silenced() -> Iterator[None]:
    """kaldilm logs to standard error from C++."""
    saved, nowhere = os.dup(2), os.open(os.devnull, os.O_WRONLY)
    try:
        os.dup2(nowhere, 2)
        yield
    finally:
        os.dup2(saved, 2)
        os.close(saved)
        os.close(nowhere)
