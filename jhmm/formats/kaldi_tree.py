"""Kaldi's `tree`: from a window of phones and a pdf class to a pdf."""

from collections.abc import Iterator
from typing import NamedTuple

from jhmm.formats.kaldi_streams import Reader

PDF_CLASS = -1  # the key that is no place in the window
DEEPEST = 300


class Split(NamedTuple):
    key: int
    values: frozenset[int]
    yes: "Node"
    no: "Node"


class Table(NamedTuple):
    key: int
    rows: tuple["Node", ...]


Node = Split | Table | int | None


class Tree(NamedTuple):
    width: int
    centre: int
    root: Node


def read_tree(reader: Reader) -> Tree:
    def node(depth: int) -> Node:
        if depth > DEEPEST:
            raise reader.error(f"the tree is over {DEEPEST} questions deep.")
        kind = reader.expect("CE", "SE", "TE", "NULL")
        if kind in ("CE", "NULL"):
            return reader.integer() if kind == "CE" else None
        if not PDF_CLASS <= (key := reader.integer()) < width:
            raise reader.error(f"the tree asks about place {key}, in a window of {width} phones.")
        values = frozenset(reader.integers()) if kind == "SE" else None
        count, (opening, closing) = (reader.integer(), "()") if values is None else (2, "{}")
        reader.expect(opening)
        rows = [node(depth + 1) for _ in range(count)]
        reader.expect(closing)
        return Table(key, tuple(rows)) if values is None else Split(key, values, *rows)

    reader.expect("ContextDependency")
    width, centre = reader.integer(), reader.integer()
    if not 0 <= centre < width:
        raise reader.error(f"a window of {width} phones has no place {centre}.")
    reader.expect("ToPdf")
    root = node(0)
    reader.expect("EndContextDependency")
    return Tree(width, centre, root)


def tree_text(tree: Tree) -> str:
    def parts(node: Node) -> Iterator[str]:
        if isinstance(node, Split):
            yield f"SE {node.key} [ {' '.join(map(str, sorted(node.values)))} ]\n{{"
            yield from (*parts(node.yes), *parts(node.no), "}\n")
        elif isinstance(node, Table):
            yield f"TE {node.key} {len(node.rows)} ("
            yield from (*(part for row in node.rows for part in parts(row)), ")\n")
        else:
            yield "NULL" if node is None else f"CE {node}"

    body = " ".join(parts(tree.root))
    return f"ContextDependency {tree.width} {tree.centre} ToPdf {body} EndContextDependency\n"


def leaves(node: Node) -> set[int]:
    if isinstance(node, Split | Table):
        return {pdf for row in (node.rows if isinstance(node, Table) else node[2:]) for pdf in leaves(row)}
    return set() if node is None else {node}
