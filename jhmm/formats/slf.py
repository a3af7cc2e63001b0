"""HTK's Standard Lattice Format, without sublattices."""

import graphlib
import math
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from jhmm.errors import JhmmError, require
from jhmm.formats.htk_strings import unquoted
from jhmm.formats.text import Line, read_lines, write_lines
from jhmm.graphs.lattice import Lattice, Link

FRAME_SECONDS = 0.01
_NO_WORDS = {"!NULL", "!ENTER", "!EXIT", "!SENT_START", "!SENT_END", "<s>", "</s>", "<sil>", "<eps>", "!SIL"}
_FIELD = re.compile(r"""(?<![^\s"])([^\s=]{1,20})\s*=\s*("(?:\\.|[^"\\])*"(?!\S)|(?:\\.|\S)+)\s*""")
_SHORT = {"NODES": "N", "LINKS": "L", "START": "S", "END": "E", "WORD": "W"}
_SHORT |= {"time": "t", "acoustic": "a", "language": "l", "SUBLAT": "S"}


def write_slf(path: Path, lattice: Lattice, name: str = "", frame_seconds: float = FRAME_SECONDS) -> None:
    def lines() -> Iterator[str]:
        yield "VERSION=1.0"
        yield from [f"UTTERANCE={_escaped(name)}"] if name else []
        yield from (
            f"# jhmm {key}={value}" for key in ("audio", "lexicon") if (value := getattr(lattice, key))
        )
        weight = float(lattice.lm_weight)
        yield f"lmscale={weight} prscale={weight} wdpenalty={0.0 - lattice.insertion_penalty}"
        yield f"N={len(lattice.times)} L={len(lattice.links)}"
        yield from (f"I={node} t={round(time * frame_seconds, 6)}" for node, time in enumerate(lattice.times))
        for number, own in enumerate(lattice.links):
            scores = f"a={own.acoustic:.4f} l={own.language:.6f} r={own.lexical:.6f}"
            yield f"J={number} S={own.source} E={own.target} W={_escaped(own.word) or '!NULL'} {scores}"

    write_lines(path, lines())


class _Fields:
    def __init__(self, line: Line) -> None:
        self.line = line
        if _FIELD.sub("", line.text):
            raise line.error("expected fields such as J=0 S=0 E=1 W=word.")
        self.values = {_SHORT.get(key, key): value for key, value in _FIELD.findall(line.text)}

    def number(self, key: str, kind: Callable[[str], Any] = float, default: float | None = None) -> Any:
        try:
            value = kind(self.values[key]) if key in self.values or default is None else default
            if abs(value) < 1e30:
                return value
        except (KeyError, ValueError, OverflowError):
            pass
        raise self.line.error(f"expected {key}= and a {'whole' if kind is int else 'finite'} number.")

    def word(self) -> str:
        text = unquoted(self.values.get("W", ""))
        return "" if text in _NO_WORDS else text


def read_slf(path: Path, frame_seconds: float = FRAME_SECONDS) -> Lattice:
    """Words may be on the links, or on the nodes that they lead to. Dead ends are dropped."""
    header, nodes, arcs, digests = dict[str, _Fields](), dict[int, _Fields](), list[_Fields](), {}
    for line in read_lines(path):
        if found := re.fullmatch(r"# jhmm (audio|lexicon)=(\S+)", line.text):
            digests[found[1]] = found[2]
        elif not line.text.startswith("#"):
            fields = _Fields(line)
            if "J" in fields.values:
                arcs.append(fields)
            elif "I" not in fields.values:
                header |= dict.fromkeys(fields.values, fields)
            elif nodes.setdefault(fields.number("I", int), fields) is not fields:
                raise line.error("this node is listed twice.")
    require({"N", "L"} <= header.keys(), f"{path} has no N= and L= line. Give a lattice in HTK's SLF.")
    if "S" in header:
        raise header["S"].line.error("jhmm reads no sublattices. Expand them first.")
    for key, name, count in (("N", "nodes", len(nodes)), ("L", "links", len(arcs))):
        if header[key].number(key, int) != count or not count:
            raise header[key].line.error(
                f"{header[key].values[key]} {name} are declared, and the file has {count}."
            )

    def setting(key: str, default: float) -> float:
        return header[key].number(key) if key in header else default

    if (base := setting("base", math.e)) <= 1:
        raise header["base"].line.error("expected scores that are logarithms, to a base above 1.")
    unit, weight, tick = math.log(base), setting("lmscale", 1), setting("tscale", 1) / frame_seconds
    times = {node: round(tick * own.number("t", default=0)) for node, own in nodes.items()}
    factors = {"a": setting("acscale", 1), "l": 1, "r": setting("prscale", 1) / (weight or 1)}
    links = []
    for own in arcs:
        source, target = own.number("S", int), own.number("E", int)
        if source not in nodes or target not in nodes:
            raise own.line.error("this link joins a node that is not listed.")
        if times[target] < times[source]:
            raise own.line.error("this link goes back in time.")
        scores = (unit * factor * own.number(key, default=0) for key, factor in factors.items())
        links.append(Link(source, target, (own if "W" in own.values else nodes[target]).word(), *scores))
    ends = [header[key].number(key, int) if key in header else None for key in ("start", "end")]
    order, links = _sorted(path, links, *ends)
    lattice = Lattice(
        tuple(times[node] for node in order),
        tuple(links),
        weight,
        0.0 - unit * setting("wdpenalty", 0),
        **digests,
    )
    lattice = lattice.pruned(math.inf)
    require(lattice.links, f"{path} has no path from its start to its end. Make the lattice again.")
    return lattice


def _sorted(
    path: Path, links: list[Link], start: int | None, end: int | None
) -> tuple[list[int], list[Link]]:
    """The nodes from the start to the end in order, and the links among them with new numbers."""
    sources, targets = {own.source for own in links}, {own.target for own in links}
    if all(own.source < own.target for own in links):
        order = sorted(sources | targets)
    else:
        sorter = graphlib.TopologicalSorter[int]()
        for own in links:
            sorter.add(own.target, own.source)
        try:
            order = list(sorter.static_order())
        except graphlib.CycleError as error:
            raise JhmmError(
                f"{path} has a cycle through node {error.args[1][0]}. A lattice has none."
            ) from None
    bounds = []
    for name, given, found in (("start", start, sources - targets), ("end", end, targets - sources)):
        require(
            len(found) == 1 if given is None else given in order,
            f"{path} has no single {name} node. Name one with {name}= in its header.",
        )
        bounds.append(order.index(found.pop() if given is None else given))
    require(bounds[0] < bounds[1], f"{path} has no path from its start to its end. Make the lattice again.")
    numbers = {node: number for number, node in enumerate(order[bounds[0] : bounds[1] + 1])}
    inside = (own for own in links if own.source in numbers and own.target in numbers)
    renumbered = (Link(numbers[own.source], numbers[own.target], *own[2:]) for own in inside)
    return list(numbers), sorted(renumbered, key=lambda own: own.source)


def _escaped(text: str) -> str:
    return re.sub(r"""^["']|[\\ ]""", r"\\\g<0>", text)
