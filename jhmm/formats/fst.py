"""OpenFst's binary `VectorFst`, without symbol tables. kaldifst takes arrays in no other way."""

import struct
from pathlib import Path
from typing import NamedTuple

import numpy as np

_MAGIC, _VERSION = 2125659606, 2
_PROPERTIES = 0b11  # expanded and mutable; nothing else is claimed
_HEADER = struct.Struct("<iiQqqq")  # version, flags, properties, start, states, arcs
_BLOCK = 2**18  # states that are written at once


class Fst(NamedTuple):
    """Arcs are sorted by source. Costs have one column, or for Kaldi's lattices two: graph and acoustic."""

    start: int
    finals: np.ndarray  # [state, column], inf if it is not final
    source: np.ndarray
    target: np.ndarray
    input: np.ndarray
    output: np.ndarray
    cost: np.ndarray  # [arc, column]


def write_fst(path: Path, fst: Fst) -> None:
    states = len(fst.finals)
    with path.open("wb") as file:
        file.write(struct.pack("<ii6si8s", _MAGIC, 6, b"vector", 8, b"standard"))
        file.write(_HEADER.pack(_VERSION, 0, _PROPERTIES, fst.start, states, len(fst.source)))
        for first in range(0, states, _BLOCK):
            own = np.arange(first, min(first + _BLOCK, states) + 1, dtype=fst.source.dtype)
            bounds = np.searchsorted(fst.source, own)
            arcs, size = slice(bounds[0], bounds[-1]), bounds[-1] - bounds[0]
            words = np.zeros(3 * (len(own) - 1) + 4 * size, "<i4")
            heads = 3 * np.arange(len(own) - 1) + 4 * (bounds[:-1] - bounds[0])
            words[heads], words[heads + 1] = (
                fst.finals[own[:-1], 0].astype("<f4").view("<i4"),
                np.diff(bounds),
            )
            places = 3 * (fst.source[arcs] - first + 1) + 4 * np.arange(size)
            cost = fst.cost[arcs, 0].astype("<f4").view("<i4")
            for offset, field in enumerate((fst.input[arcs], fst.output[arcs], cost, fst.target[arcs])):
                words[places + offset] = field
            file.write(words.tobytes())


def read_fst(path: Path) -> Fst:
    with path.open("rb") as file:
        file.seek(4)
        _, kind = (file.read(int.from_bytes(file.read(4), "little")) for _ in range(2))
        start, states = _HEADER.unpack(file.read(_HEADER.size))[3:5]
        words = np.fromfile(file, np.int32)
    columns, view, place = 1 + (kind != b"standard"), words.data, 0
    head, size, starts = columns + 2, columns + 3, []
    for _ in range(states):
        starts.append(place)
        place += head + size * view[place + columns]
    heads = np.array(starts, int)
    source = np.repeat(np.arange(states, dtype=np.int32), words[heads + columns])
    in_arc = np.ones(len(words), bool)
    in_arc[heads[:, None] + np.arange(head)] = False
    arcs, finals = words[in_arc].reshape(-1, size), words[heads[:, None] + np.arange(columns)]
    return Fst(start, finals.view("f"), source, arcs[:, -1], arcs[:, 0], arcs[:, 1], arcs[:, 2:-1].view("f"))
