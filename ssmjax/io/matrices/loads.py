"""A load from a file of its own: a vector, or a table of where each force acts."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ssmjax.errors import InputError, warn
from ssmjax.io.cells import content, is_numeric
from ssmjax.io.files import truncated
from ssmjax.io.matrices.layouts import dense_rows, has_header, is_whole
from ssmjax.io.matrices.matrix import named_variables, stored_matrix
from ssmjax.io.text import Table, counts_up, read_table, read_text, text_start, unexplained
from ssmjax.system import LabelledMatrix, Origin, find_labels, label_keys

_ABAQUS = re.compile(r"^\*CLOAD", re.IGNORECASE | re.MULTILINE)
_ABAQUS_NAME = re.compile(r"_LOAD\d+\.mtx$", re.IGNORECASE)
_IMAGINARY = re.compile(r"^\*CLOAD.*IMAG", re.IGNORECASE | re.MULTILINE)
# pandas leaves the name of its index empty.
_PANDAS = re.compile(r'^(?:"")?[,;\t]+[\w"]', re.MULTILINE)
# It heads a column without a name with 0, and writes every other number as a float.
_UNNAMED_COLUMN = re.compile(r"0\n(?:-?\d++[.e][\de+-]++\n)++")
_NO_VALUE = re.compile(r'[\s,;"]*(?:n/?a|nan|null|none|[-?])?[\s,;"]*', re.IGNORECASE)
# A number with something after it, or a fraction after one word.
_SPOILT = re.compile(r"(?:[^\w#%!*]*\d\S*|[a-z.]+ ?-?\d*[.,]\d+)\s*$", re.IGNORECASE)
_ROW_NAME = re.compile(r"(?:dof|row|index|equation)s?$", re.IGNORECASE)
_VALUE_NAME = re.compile(r"(?:value|val|load|force|f)s?\b", re.IGNORECASE)


def at_labels(labels: np.ndarray, values: np.ndarray, origin: Origin) -> Float[np.ndarray, " n"]:
    """Forces at `(node, direction)`, on the file's rows."""
    if origin.labels is None or not is_whole(labels):
        raise InputError(
            f"it has {len(values)} rows of 3 numbers. Give the load as one row or one column, or "
            "as `node, dof, value` beside matrices that have such labels."
        )
    places = find_labels(labels, origin.labels)
    keys, counts = np.unique(label_keys(origin.labels), return_counts=True)
    faults = {
        "which the matrices do not have. Export them from the same model": places < 0,
        "which stands for several rows, as in an expanded shell or beam. Give the load as one "
        "value for each row": np.isin(label_keys(labels), keys[counts > 1]) & (values != 0),
    }
    for fault, wrong in faults.items():
        if wrong.any():
            node, direction = labels[wrong.argmax()]
            raise InputError(f"it loads node {node:.0f} in direction {direction:.0f}, {fault}.")
    return np.bincount(places, values, len(origin.labels))


def as_vector(load: LabelledMatrix, origin: Origin) -> np.ndarray:
    """A load of one row or one column, put in the matrices' order if both have labels."""
    if 1 not in load.shape:
        raise InputError(f"the load has shape {load.shape}. Give it as one row or one column.")
    values = load.toarray().ravel()
    if load.labels is None or origin.labels is None or np.array_equal(load.labels, origin.labels):
        return values
    return at_labels(load.labels, values, origin)


def _cells(start: str, count: int, width: int) -> tuple[list[str], list[list[str]]]:
    """The header and some of the `count` rows of a table, with their empty cells."""
    lines = [line for line in start.splitlines()[:1000] if line.strip(' ,;\t"')]
    numeric = [line for line in lines if re.fullmatch(r'[\s\d.,;"eEdD+\u2212-]+', line)]
    numeric = numeric[-count:] if len(numeric) >= count else numeric[2:-1]
    mark = next((m for m in ";\t," if any(m in line.lstrip() for line in numeric)), None)
    if mark is None:
        return [], []
    titles, data = (
        [[cell.strip(' \t"') for cell in line.lstrip().split(mark)] for line in part]
        for part in (lines[: lines.index(numeric[0])], numeric)
    )
    filled = {sum(map(bool, cells)) for cells in data}
    # Commas may be decimal marks, and tabs may only line the numbers up.
    if filled != {width} or (mark == "\t" and len(set(map(len, data))) > 1):
        return [], []
    columns = max(map(len, data))
    return next((cells for cells in titles[::-1] if len(cells) == columns), [""] * columns), data


def _require_no_gap(names: list[str], data: list[list[str]], rows: np.ndarray) -> None:
    """A table loses the empty cells around each row, and its values may have belonged in them."""
    filled = {tuple(k for k, cell in enumerate(cells) if cell) for cells in data}
    if not filled:
        return
    columns, (count, width) = max(filled), rows.shape
    empty = [k for k in range(len(names)) if k not in columns]
    named = [k for k in empty if names[k]]
    # What is left may be the numbers of rows, or of nodes and directions, or lack the nodes.
    numbering = counts_up(rows[:, -1]) or (rows[:, -1].min() > 0 and (named or width == 2))
    faults = (
        len(filled) > 1,
        any(_VALUE_NAME.match(names[k]) or (width == 2 and k < columns[-1]) for k in named),
        empty and count > 1 and is_whole(rows) and numbering and "." not in "".join(data[-1]),
    )
    if any(faults):
        raise InputError(
            "its table has an empty column, or empty cells, so its values cannot be told from the "
            "numbers of rows. Fill them in, or remove them."
        )


def _require_plain_length(text: str, count: int, sizes: set[int]) -> None:
    """A bare vector may be of all the rows or of the free ones, so a lost cell would shift it."""
    lines = text.splitlines()
    cells = list(enumerate(lines, 1))
    filled = [number for number, line in cells if is_numeric(content(line))]
    if len(filled) == 1:  # One row.
        cells = [(filled[0], cell) for cell in re.split("[,;\t]", lines[filled[0] - 1])]
    elif filled:  # Blank lines at the end of a file are no cells.
        cells = [(number, line) for number, line in cells if number < filled[-1] or line.strip()]
    gaps = [number for number, cell in cells if _NO_VALUE.fullmatch(cell)]
    # A first value that is spoilt would pass for a title.
    gaps += [
        n for n, cell in cells if len(filled) > 1 and n == filled[0] - 1 and _SPOILT.match(cell)
    ]
    inner = [number for number in gaps if filled and filled[0] <= number]
    for lost in (inner, gaps):
        if lost and count + len(lost) in sizes:
            raise InputError(
                f"line {lost[0]} has no value, so the load may be one of {count + len(lost)} rows "
                f"with a gap, or one of the {count} free DOFs. Fill it in, or remove it."
            )


class _Listing(NamedTuple):
    """What a load's file, and those of the matrices, say about its first column."""

    is_abaqus: bool
    is_pandas: bool
    from_zero: bool


def _at_rows(rows: np.ndarray, listing: _Listing, size: int) -> np.ndarray:
    """Lines of `row value`: Abaqus's coordinate form, or pandas's index."""
    places, values = rows.T
    if listing.is_pandas and places.min() > 0 and places.max() < size:
        raise InputError(
            "it is ambiguous: its index has no row 0, so it may count from 0 or from 1. Give a "
            "value for every row."
        )
    from_one = listing.is_abaqus or not listing.from_zero or places.max() == size
    first = int(places.min() > 0 and from_one)
    if not is_whole(places) or places.min() < 0 or places.max() >= size + first:
        raise InputError(
            f"it has {len(rows)} rows of 2 numbers, and the first are not rows of the matrices. "
            f"Give the load as one row or one column, or as `row value` with rows from 1 to {size}."
        )
    if not listing.is_abaqus and len(np.unique(places)) < len(places):
        raise InputError("it has two columns, and the first repeats a row. Give each row once.")
    if not listing.is_abaqus and len(places) < size:
        warn(
            f"The load's file is taken as `row value` for {len(places)} of {size} rows, counted "
            f"from {first}. To leave no doubt, give a value for every row."
        )
    return np.bincount(places.astype(int) - first, values, size)


def _from_table(table: Table, listing: _Listing, origin: Origin, sizes: set[int]) -> np.ndarray:
    heading, rows = table
    (count, width), size = rows.shape, origin.motions.shape[0]
    if listing.is_pandas and width > 1 and rows[:, 0].min() == 0:
        # Its columns are named 0, 1 and so on, unless they have names of their own.
        heading = None if heading is None or np.array_equal(heading, range(width - 1)) else heading
        if width > 2 and (count == 1 or (width == 4 and counts_up(rows[:, 0]))):
            rows, width = rows[:, 1:], width - 1
    if width not in (2, 3) or (count == 1 and width in sizes and not listing.is_abaqus):
        return dense_rows(Table(heading, rows))
    if heading is not None and not (width == 2 and np.isin(heading, (1, count, size)).all()):
        raise unexplained(heading, width)
    if width == 3:
        return at_labels(rows[:, :2], rows[:, 2], origin)
    if counts_up(rows[:, 0]) and not listing.is_abaqus:
        if count in sizes:
            return rows[:, 1]
        if count < size:
            raise truncated(f"it numbers {count} rows in turn, and the matrices have {size}")
    if origin.labels is not None and not listing.is_abaqus:
        raise InputError(
            "it is ambiguous: its first column could be rows or nodes. Give `node, dof, value`, or "
            "a value for every row."
        )
    return _at_rows(rows, listing, size)


def read_load(
    path: Path, decimal: str | None, origin: Origin, sizes: set[int], from_zero: bool
) -> np.ndarray:
    """A vector of one of the `sizes`. `from_zero` says how the matrices' files count rows."""
    if named_variables(path) is not None or has_header(start := text_start(path)):
        return as_vector(stored_matrix(path, None, None, decimal), origin)
    if _IMAGINARY.search(start):
        raise InputError("it holds an imaginary load. Export a real one.")
    heading, rows = read_table(path, decimal)
    names, data = _cells(start, *rows.shape)
    _require_no_gap(names, data, rows)
    if 1 in rows.shape and rows.size in sizes - {max(sizes)}:
        _require_plain_length(read_text(path), rows.size, sizes)
    if len(names) == rows.shape[1] == 2 and _ROW_NAME.match(names[1]):
        rows = rows[:, ::-1]
    if len(rows) not in sizes and _UNNAMED_COLUMN.fullmatch(start[: start.rfind("\n") + 1]):
        rows = rows[1:]
    is_abaqus = bool(_ABAQUS.search(start) or _ABAQUS_NAME.search(path.name))
    listing = _Listing(is_abaqus, bool(_PANDAS.search(start)), from_zero)
    return _from_table(Table(heading, rows), listing, origin, sizes)
