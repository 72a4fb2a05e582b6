"""What every mesh reader ends with: blocks of elements, and sets of them, become a `Mesh`."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ssmjax.errors import InputError
from ssmjax.fem import CELL_NODES, FileNumbers, Group, Mesh, mesh_from_file
from ssmjax.io.files import MAX_DOFS
from ssmjax.io.text import open_text

MAX_NODES = MAX_DOFS // 3
MAX_ELEMENTS = MAX_DOFS

_DIMENSIONS = {"vertex": 0, "line": 1, "triangle": 2, "quad": 2, "polygon": 2}
# The corners between which each further node lies, in VTK's order.
_BETWEEN = {
    "tetra": "01 12 20 03 13 23",
    "wedge": "01 12 20 34 45 53 03 14 25 0143 1254 2035",
    "hexahedron": "01 12 23 30 45 56 67 74 04 15 26 37 0473 1265 0154 3762 0123 4567 01234567",
}
# Three corners that are right-handed about corner 0, and the corners of the mirror image.
_HANDS = {
    "tetra": ([1, 2, 3], [0, 2, 1, 3]),
    "wedge": ([1, 2, 3], [0, 2, 1, 3, 5, 4]),
    "hexahedron": ([1, 3, 4], [0, 3, 2, 1, 4, 7, 6, 5]),
}


class Block(NamedTuple):
    """Elements of one of meshio's types, by the indices of their nodes."""

    kind: str
    rows: Int[np.ndarray, "elements nodes"]


class Contents(NamedTuple):
    """Elements are counted through the blocks in order. A name may be in both kinds of set."""

    nodes: Float[np.ndarray, "nodes 3"]
    blocks: Sequence[Block]
    element_sets: Mapping[str, Int[np.ndarray, " _"]]
    node_sets: Mapping[str, Int[np.ndarray, " _"]]


def family(kind: str) -> str:
    return kind.rstrip("0123456789")


def dimension(kind: str) -> int:
    return _DIMENSIONS.get(family(kind), 3)


def joined(parts: Any, dtype: type = int) -> np.ndarray:
    return np.concatenate([np.zeros(0, dtype), *parts])


def read_text(path: Path) -> str:
    """Whatever its encoding and its line ends."""
    try:
        file = open_text(path)
    except InputError:
        raise InputError("it is not text, so it is damaged or binary. Export it as text.") from None
    with file:
        text = file.read()
    plain = {"\u2212": "-", "\xa0": " ", "\u202f": " ", "\ufeff": "", "\u200b": "", "\x1a": ""}
    for odd, usual in plain.items():
        text = text.replace(odd, usual)
    return text


def require_count(count: int, what: str, limit: int) -> None:
    if count > limit:
        raise InputError(
            f"it has {count:,} {what}, over the limit of {limit:,}. Check that it is not damaged, "
            "or use a coarser mesh."
        )


def nodes_among(kind: str, corners: list[int]) -> list[int]:
    """These corners of a cell, and its nodes that lie between them."""
    first = len(_HANDS[family(kind)][1])
    between = enumerate(_BETWEEN[family(kind)].split()[: CELL_NODES[kind] - first], first)
    return corners + [node for node, ends in between if set(map(int, ends)) <= set(corners)]


def in_vtk_order(nodes: np.ndarray, block: Block, *, may_mirror: bool = False) -> Block:
    """Programs agree on a cell's corners, but not on its other nodes. Their places tell.

    With `may_mirror`, the format may also wind all its cells the other way.
    """
    kind, rows = block
    if kind not in CELL_NODES or not len(rows):
        return block
    axes, mirror = _HANDS[family(kind)]
    corners, others = np.split(rows, [len(mirror)], axis=1)
    with np.errstate(all="ignore"):
        if may_mirror and np.all(np.linalg.det(nodes[rows[:, axes]] - nodes[rows[:, :1]]) < 0):
            corners = corners[:, mirror]
        if others.size:
            from scipy.optimize import linear_sum_assignment

            some = slice(None, None, len(rows) // 200 + 1)
            between = _BETWEEN[family(kind)].split()[: others.shape[1]]
            due = [nodes[corners[some][:, list(map(int, ends))]].mean(1) for ends in between]
            gaps = np.stack(due, 1)[:, :, None] - nodes[others[some]][:, None]
            costs = np.nan_to_num(np.square(gaps).sum((0, 3)), nan=1e300, posinf=1e300)
            others = others[:, linear_sum_assignment(costs)[1]]
    return Block(kind, np.hstack([corners, others]))


def cell_order(blocks: Sequence[Block]) -> Int[np.ndarray, " cells"]:
    """The element that each of the mesh's cells is, for a mesh keeps each type together."""
    starts = np.cumsum([0, *(len(block.rows) for block in blocks)])
    places: dict[str, list[np.ndarray]] = {}
    for start, (kind, rows) in zip(starts, blocks, strict=False):
        if dimension(kind) == 3:
            places.setdefault(kind, []).append(start + np.arange(len(rows)))
    return joined(map(joined, places.values()))


def without_repeats(contents: Contents) -> Contents:
    """Some formats write an element again for each further set that it is in."""
    kinds = np.repeat(
        [kind for kind, _ in contents.blocks], [len(rows) for _, rows in contents.blocks]
    )
    blocks: list[Block] = []
    places = np.zeros(len(kinds), int)
    for kind in dict.fromkeys(block.kind for block in contents.blocks):
        rows = np.concatenate([block.rows for block in contents.blocks if block.kind == kind])
        _, first, inverse = np.unique(np.sort(rows), True, True, axis=0)
        ranks = np.argsort(np.argsort(first))
        places[kinds == kind] = sum(len(block.rows) for block in blocks) + ranks[inverse.ravel()]
        blocks.append(Block(kind, rows[np.sort(first)]))
    sets = {name: places[members] for name, members in contents.element_sets.items()}
    return contents._replace(blocks=blocks, element_sets=sets)


def as_mesh(contents: Contents, origin: FileNumbers) -> Mesh:
    nodes, blocks, element_sets, node_sets = contents
    starts = np.cumsum([0, *(len(block.rows) for block in blocks)])
    cell_of, order = np.full(starts[-1], -1), cell_order(blocks)
    cell_of[order] = np.arange(len(order))

    def by_kind(parts: Sequence[Block], dimensions: tuple[int, ...]) -> dict[str, np.ndarray]:
        kinds = dict.fromkeys(kind for kind, _ in parts if dimension(kind) in dimensions)
        return {kind: np.concatenate([b.rows for b in parts if b.kind == kind]) for kind in kinds}

    def group(name: str) -> Group:
        members = np.unique(element_sets.get(name, joined([])))
        ends = np.searchsorted(members, starts)
        parts = [
            Block(blocks[k].kind, blocks[k].rows[members[ends[k] : ends[k + 1]] - starts[k]])
            for k in np.flatnonzero(np.diff(ends)).tolist()
        ]
        held = joined([node_sets.get(name, joined([])), *(rows.ravel() for _, rows in parts)])
        cells = np.sort(cell_of[members][cell_of[members] >= 0])
        return Group(np.unique(held), cells if len(cells) else None, by_kind(parts, (1, 2)) or None)

    groups = {name: group(name) for name in {**node_sets, **element_sets}}
    groups = {name: found for name, found in groups.items() if len(found.nodes)}
    return mesh_from_file(nodes, by_kind(blocks, (3,)), groups, origin)
