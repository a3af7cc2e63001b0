"""A loop's units in their contexts, for beam search."""

from typing import NamedTuple

import numpy as np

from jhmm.decoding.graphs.automata import determinised, minimised
from jhmm.decoding.graphs.lexical_trees import FIRST, LAST, NO_SYMBOL, SymbolArcs, lexical_trees
from jhmm.decoding.graphs.quinphones import Histories
from jhmm.errors import require
from jhmm.graphs.builders import Loop, WordLoop
from jhmm.graphs.contexts import in_context
from jhmm.graphs.graph import NO_WORD, SILENCE
from jhmm.graphs.joins import groups, matches, numbered, ranges
from jhmm.graphs.spelling import spell
from jhmm.model.acoustic import AcousticModel
from jhmm.model.tying import OFFSETS, Tying


class TiedArcs(NamedTuple):
    """Paths leave node 0 and come back to it. A symbol is a row of `unit` and `pdfs`, which are sorted."""

    arcs: SymbolArcs
    unit: np.ndarray
    pdfs: np.ndarray  # [symbol, state], padded with -1


def composed(loop: Loop, model: AcousticModel) -> TiedArcs:
    """A word's end is marked as many units early as contexts reach. In a loop of units, it is on time."""
    model.require_units(loop.vocabulary.units)
    return _of_words(loop, model) if isinstance(loop, WordLoop) else _of_units(loop, model)


def _of_words(loop: Loop, model: AcousticModel) -> TiedArcs:
    width, tying = model.tying.width, model.tying
    arcs = lexical_trees(loop, model.units, positions=width > 0)
    outside = 4 * len(model.units)  # the symbol before the first unit and after the last
    edge = tying.trees.edge if tying.trees else 0
    arcs, windows = _in_windows(arcs, tying, outside, edge)
    units = np.where(windows == outside, edge, windows // 4)
    flags = windows[:, width] >> 1 & 1, windows[:, width] & 1
    contexts = np.column_stack([*flags, *(units[:, width + offset] for offset in OFFSETS[: 2 * width])])
    tied = _tied(arcs, units[:, width], tying.lookup(units[:, width], contexts))
    if width < 2:
        return tied
    # Many quinphones share their states, and would crowd the beam with copies of one path.
    return tied._replace(arcs=minimised(determinised(minimised(tied.arcs))))


def _in_windows(arcs: SymbolArcs, tying: Tying, outside: int, edge: int) -> tuple[SymbolArcs, np.ndarray]:
    """Split each node by the symbols before it. An arc then says the unit from `width` symbols earlier.

    Its new symbol is a row of the windows, each of which has that unit's symbol in the middle.
    """
    width, nodes = tying.width, int(max(arcs.source.max(), arcs.target.max())) + 1
    histories = Histories(tying, outside) if width > 1 else None
    closing = [LAST, *range(nodes, nodes + width)]
    arcs = SymbolArcs.joined(
        [arcs, (np.array(closing[:-1], int), np.array(closing[1:], int), outside, 0, NO_WORD)]
    )
    arcs = arcs.only(np.argsort(arcs.source))
    bounds = np.searchsorted(arcs.source, np.arange(nodes + width + 1))
    base = outside + 1
    span = base ** (2 * width)
    require(
        span * max(base, nodes + width) < 2**63,
        f"{outside // 4} units have too many contexts for a graph of this size. Use narrower contexts.",
    )

    def pushed(window: np.ndarray) -> np.ndarray:
        """The code of its last symbols, without what no later unit's pdfs can depend on."""
        if not width:
            return 0 * window
        pending, code = base**width, window % span
        near = code // pending % base
        near = np.where(near == outside, edge, near // 4)
        far = np.where(near == edge, edge, code // pending // base // 4) * (width > 1)
        code = (4 * far * base + 4 * near) * pending + code % pending
        return histories.merged(code) if histories else code

    # A state is a node and a code. They are numbered as they are found, breadth first.
    known = new = FIRST * span + pushed(np.array([span * base - 1]))
    numbers = fresh = np.zeros(1, np.int32)
    parts, windows = [], []
    while len(new):
        state, arc = ranges(bounds[new // span], bounds[new // span + 1])
        code, symbol = (new % span)[state], arcs.symbol[arc]
        window = code * base + symbol
        code[symbol >= 0] = pushed(window[symbol >= 0])
        keys, key = numbered(arcs.target[arc].astype(int) * span + code)
        places = np.searchsorted(known, keys)
        unseen = known[places.clip(max=len(known) - 1)] != keys
        ends = keys // span == closing[-1]
        unseen &= ~ends
        found = np.where(unseen, len(known) + np.cumsum(unseen) - 1, numbers[places.clip(max=len(known) - 1)])
        found = np.where(ends, 0, found).astype(np.int32)
        spoken = (symbol >= 0) & (window // base**width % base != outside)
        parts.append(
            (
                fresh[state],
                found[key],
                np.where(spoken, 0, symbol.clip(max=NO_SYMBOL)),
                arcs.weight[arc],
                arcs.entry[arc],
            )
        )
        windows.append(window[spoken])
        new, fresh = keys[unseen], found[unseen]
        known, numbers = np.insert(known, places[unseen], new), np.insert(numbers, places[unseen], fresh)
    arcs = SymbolArcs.joined(parts)
    distinct, arcs.symbol[arcs.symbol >= 0] = numbered(np.concatenate(windows))
    return arcs, distinct[:, None] // base ** np.arange(2 * width, -1, -1)[None] % base


def _of_units(loop: Loop, model: AcousticModel) -> TiedArcs:
    grammar = loop.whole()
    wiring = in_context(spell(grammar, loop.vocabulary, model.units), model.tying, grammar.reach)[0]
    empty = (wiring.source >= 0) & (wiring.target >= 0)
    into, out = np.flatnonzero(wiring.target < 0), np.flatnonzero(wiring.source < 0)
    # A new node comes between a unit and each node that it leads to, and the arc from there marks the unit.
    unit = wiring.unit[~wiring.source[out]]
    first, between = groups(unit, wiring.target[out])
    hubs = int(max(wiring.source.max(), wiring.target.max())) + 1
    entries = np.array([loop.vocabulary.numbers.get(name, SILENCE) for name in model.units])
    entering, leaving = matches(~wiring.target[into], ~wiring.source[out])
    into = into[entering]
    weight = wiring.weight[into] + wiring.weight[out[leaving]]
    parts = [
        (wiring.source[empty], wiring.target[empty], NO_SYMBOL, wiring.weight[empty], NO_WORD),
        (wiring.source[into], hubs + between[leaving], ~wiring.target[into], weight, NO_WORD),
        (hubs + np.arange(len(first)), wiring.target[out[first]], NO_SYMBOL, 0.0, entries[unit[first]]),
    ]
    return _tied(SymbolArcs.joined(parts), wiring.unit, wiring.pdfs)


def _tied(arcs: SymbolArcs, unit: np.ndarray, pdfs: np.ndarray) -> TiedArcs:
    """With one symbol for all those that sound alike."""
    first, symbol = groups(unit, *pdfs.T)
    symbol = np.append(symbol, NO_SYMBOL).astype(np.int32)
    return TiedArcs(arcs._replace(symbol=symbol[arcs.symbol]), unit[first], pdfs[first])
