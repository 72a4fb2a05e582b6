"""The matrix that a text file's numbers stand for."""

import re
from pathlib import Path

import numpy as np
import scipy.sparse
from jaxtyping import Float, Int

from ssmjax.errors import InputError
from ssmjax.io.files import in_any_case, reading, require_within_limits, truncated
from ssmjax.io.matrices.boeing import boeing_header, read_boeing
from ssmjax.io.matrices.petsc import is_petsc, read_petsc
from ssmjax.io.matrices.symmetry import is_nearly_symmetric, mirrored
from ssmjax.io.text import Table, counts_up, read_list, read_table, unexplained
from ssmjax.system import LabelledMatrix, key_labels, label_keys, labelled

_LAYOUTS = (None, "dense", "entries")
_BANNER = re.compile(r"^[ \t\"]*%+ ?MatrixMarket\b(.*)", re.IGNORECASE | re.MULTILINE)
_OCTAVE = re.compile(r"^# name: .*\n# type: ", re.MULTILINE)


def is_whole(values: np.ndarray) -> bool:
    return bool(np.all(np.abs(values) < 2**31) and np.all(values == np.rint(values)))


def _from_entries(
    rows: Float[np.ndarray, "entries 3"], shape: tuple[int, int], first: int = 1
) -> LabelledMatrix:
    """Repeated entries add up. Stored zeros stay, as they show which triangles were written."""
    require_within_limits(shape, len(rows))
    indices = []
    for axis, column in enumerate(rows.T[:2]):
        end = first + shape[axis]
        wrong = (column < first) | (column >= end) | (column != np.rint(column))
        if wrong.any():
            raise InputError(
                f"entry {wrong.argmax() + 1} is in {('row', 'column')[axis]} "
                f"{column[wrong.argmax()]:g}. Number them from {first} to {end - 1}."
            )
        indices.append(column.astype(np.int32) - first)
    return labelled(scipy.sparse.coo_array((rows[:, 2], tuple(indices)), shape=shape))


def _require_count(found: int, promised: int) -> None:
    counts = f"its header promises {promised:,} entries, and it holds {found:,}"
    if found < promised:
        raise truncated(counts)
    if found > promised:
        raise InputError(f"{counts}. Correct the header, or export it again.")


def _matrix_market(path: Path, banner: str, decimal: str | None) -> LabelledMatrix:
    # SciPy's reader doubles a symmetric file that holds both triangles, and needs clean text.
    kind = re.match(
        r"matrix (coordinate|array) (?:real|double|integer) (general|symmetric|skew-symmetric)",
        " ".join(re.findall(r"[\w-]+", banner.lower())),
    )
    if kind is None:
        raise InputError(
            f"its Matrix Market header says {banner.strip()[:80]!r}. Export a real matrix, as in "
            "'matrix coordinate real symmetric'."
        )
    sparse, symmetry = kind[1] == "coordinate", kind[2]
    sizes, rows = read_table(path, decimal, has_heading=True, flat=not sparse)
    if sizes is None or len(sizes) != 2 + sparse or np.any(sizes != np.abs(np.rint(sizes))):
        wanted = "rows columns entries" if sparse else "rows columns"
        raise InputError(f"its first line of numbers must be `{wanted}`. Export it again.")
    shape, skew = (int(sizes[0]), int(sizes[1])), symmetry == "skew-symmetric"
    require_within_limits(shape, int(sizes[2]) if sparse else None)
    if 0 in shape or (symmetry != "general" and shape[0] != shape[1]):
        raise InputError(f"a {symmetry} matrix cannot have shape {shape}. Correct the header.")
    if sparse:
        _require_count(len(rows), int(sizes[2]))
        if len(rows) and rows.shape[1] != 3:
            raise truncated(f"its entries have {rows.shape[1]} numbers, not `row column value`")
        matrix = _from_entries(rows.reshape(-1, 3), shape)
    elif symmetry == "general" or rows.size == shape[0] * shape[1]:
        _require_count(rows.size, shape[0] * shape[1])
        matrix = labelled(rows.reshape(shape, order="F"))
    else:
        _require_count(rows.size, shape[0] * (shape[0] + 1 - 2 * skew) // 2)
        lower = np.triu_indices(shape[0], int(skew))[::-1]
        matrix = labelled(scipy.sparse.coo_array((rows.ravel(), lower), shape=shape))
    if symmetry == "general":
        return labelled(matrix, form="general")
    return mirrored(labelled(matrix, form="symmetric"), -1 if skew else 1, scattered=True)


def _is_list_of_entries(rows: Float[np.ndarray, "rows columns"]) -> bool:
    count, width = rows.shape
    if width not in (3, 5) or not is_whole(rows[:, :-1]):
        return False
    if count > width:
        return not (counts_up(rows[0]) and is_nearly_symmetric(labelled(rows[1:])))
    # It could be a small dense matrix, or part of one. A list gives each DOF a diagonal entry.
    firsts, seconds = (list(map(tuple, half)) for half in np.split(rows[:, :-1], 2, axis=1))
    diagonal = {first for first, second in zip(firsts, seconds, strict=True) if first == second}
    if not diagonal >= {*firsts, *seconds}:
        return False
    if (least := min(label[-1] for label in diagonal)) < 1:
        # Zeros are common in a dense matrix, so a list from 0 must leave no doubt.
        distinct = len({*zip(firsts, seconds, strict=True)}) == count > 1
        plain = least == 0 and width == 3 and distinct and rows[:, 2].all()
        return bool(plain and not is_nearly_symmetric(labelled(rows)))
    if count == 1 or is_nearly_symmetric(labelled(rows)):
        raise InputError(
            f"it is ambiguous: its {count} x {width} numbers could be a dense matrix, or a list "
            "of entries with their rows and columns. Pass `layout='dense'` or `layout='entries'`."
        )
    return True


def dense_rows(table: Table) -> Float[np.ndarray, "rows columns"]:
    """The numbers without a heading of sizes, or a spreadsheet's row and column numbers."""
    heading, rows = table
    count, width = rows.shape
    if width in (2, count + 1) and width != count and counts_up(rows[:, 0]):
        rows = rows[:, 1:]
    elif count == width + 1 and counts_up(rows[0]):
        rows = rows[1:]
    if heading is not None and not (counts_up(heading) or np.isin(heading, rows.shape).all()):
        raise unexplained(heading, width)
    return rows


def _dense(table: Table) -> LabelledMatrix:
    rows = dense_rows(table)
    count, width = rows.shape
    if count != width and 1 not in rows.shape:
        shape = f"it has {count} rows of {width} numbers"
        if count < width:
            other = " (for a list of entries, pass `layout='entries'`)" if width in (3, 5) else ""
            raise truncated(f"{shape}, and a matrix is square{other}")
        raise InputError(
            f"{shape}. Give a square matrix, a vector, or lines of `row column value` or "
            "`node, dof, node, dof, value`."
        )
    return labelled(rows, form="dense")


def _calculix_labels(path: Path) -> Int[np.ndarray, "n 2"] | None:
    """CalculiX writes `node.direction` for each row in a file beside the matrices.

    The nodes of an expanded shell or beam all have the label of the node that they came from.
    """
    is_calculix = path.suffix.lower() in (".sti", ".mas")
    beside = in_any_case(path.with_suffix(".dof")) if is_calculix else None
    if beside is None:
        return None
    with reading(beside):
        values = read_list(beside, None)
        if values.shape[1] == 1:
            values = np.hstack([np.floor(values), np.round(values % 1 * 10, 3)])
        if values.shape[1] != 2 or not is_whole(values) or values.min() < 0:
            raise InputError("each line must be `node.direction`. Export it again.")
    return values.astype(np.int64)


def _listed(table: Table, path: Path) -> LabelledMatrix:
    """The matrix of a list that has one line for each entry."""
    heading, rows = table
    if rows.shape[1] not in (3, 5) or not is_whole(rows[:, :-1]):
        raise InputError(
            "its lines are not `row column value` or `node, dof, node, dof, value`. Leave out "
            "`layout`."
        )
    if rows.shape[1] == 5:
        if rows[:, 1:4:2].min() < 0:
            raise InputError("it has a negative DOF number. Export it again.")
        first, second = label_keys(rows[:, :2]), label_keys(rows[:, 2:4])
        keys = np.union1d(np.unique(first), np.unique(second))
        indices = np.searchsorted(keys, first), np.searchsorted(keys, second)
        matrix = scipy.sparse.coo_array((rows[:, 4], indices), shape=(len(keys),) * 2)
        result, last = labelled(matrix, key_labels(keys), form="from 1"), len(keys)
    else:
        # Matrix Market's line of sizes, without its banner. An entry would not come twice.
        base, (count, _, entries) = int(rows[:, :2].min() != 0), rows[0]
        corner = count - 1 + base
        sizes = rows[0, 1] == count == rows[:, :2].max() and entries == len(rows) - 1
        if sizes and np.any((rows[1:, 0] == corner) & (rows[1:, 1] == corner)):
            rows = rows[1:]
        last = max(int(rows[:, :2].max()) + 1 - base, 1)
        labels = _calculix_labels(path)
        if labels is not None and len(labels) != last:
            raise InputError(
                f"it has {last} rows, and the .dof file beside it has {len(labels)}. One of them "
                "is truncated, or from another run: export both again."
            )
        result = labelled(_from_entries(rows, (last, last), base), labels, form=f"from {base}")
    if heading is not None and not np.isin(heading, (last, len(rows))).all():
        raise unexplained(heading, rows.shape[1])
    return result


def _without_index(table: Table) -> Table:
    """A list of entries as pandas saves it, with the number of each line in front."""
    heading, rows = table
    if rows.shape[1] in (4, 6) and len(rows) > rows.shape[1] + 1 and counts_up(rows[:, 0]):
        return Table(None if heading is None or counts_up(heading) else heading, rows[:, 1:])
    return table


def has_header(start: str) -> bool:
    """Whether the text says what format it is in, or else is a plain table."""
    if _OCTAVE.search(start):
        raise InputError("it is in Octave's text format. Save it with `save -v7`.")
    return bool(_BANNER.search(start) or boeing_header(start) or is_petsc(start))


def read_text_matrix(
    path: Path, start: str, layout: str | None, decimal: str | None
) -> LabelledMatrix:
    """The matrix as it is stored. Only a header that says so has it mirrored here."""
    if layout not in _LAYOUTS:
        raise InputError(f"layout is {layout!r}. Pass 'dense' or 'entries'.")
    if not has_header(start):
        table = _without_index(read_table(path, decimal))
        if layout == "entries" or (layout is None and _is_list_of_entries(table.rows)):
            return _listed(table, path)
        return _dense(table)
    if banner := _BANNER.search(start):
        return _matrix_market(path, banner[1], decimal)
    header = boeing_header(start)
    return read_petsc(path, start) if header is None else read_boeing(path, header)
