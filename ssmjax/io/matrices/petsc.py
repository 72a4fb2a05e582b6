"""What PETSc's `MatView` and `VecView` print: by default, or in their MATLAB form."""

import contextlib
import re
from array import array
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import scipy.sparse

from ssmjax.errors import InputError
from ssmjax.io.files import require_within_limits, truncated
from ssmjax.io.text import open_text
from ssmjax.system import LabelledMatrix, labelled

_ROW = re.compile(r"\s*row (\d{1,9}):((?:\s*\(\d{1,9}, *[^\s(),]++ *\))*+)\s*$", re.ASCII)
_FIRST_ROW = re.compile(r"^ *row 0: *(?:\(\d|$)", re.MULTILINE)
_MATLAB = re.compile(r"^% Size = (\d+) (\d+)\s.*^zzz = \[", re.MULTILINE | re.DOTALL | re.ASCII)
_VECTOR = re.compile(r"^[ %]*Vec(?:tor)? Object:", re.MULTILINE)
_TITLE = re.compile(
    r"\s*(?:$|[%#\x1a]|(?:Mat|Vec)\w* Object:|type:|Process \[|\w+ = zeros\(|\w+ = \[)"
)
_PUNCTUATION = str.maketrans("(),", "   ")


def _lines(path: Path) -> Iterator[tuple[int, str]]:
    with open_text(path) as file:
        yield from ((n, line) for n, line in enumerate(file, 1) if not _TITLE.match(line))


def _values(words: list[str], fits: bool, number: int, line: str) -> list[float]:
    """The numbers among the words of a line, if it `fits` its place in the file."""
    with contextlib.suppress(ValueError):
        if fits:
            return list(map(float, words))
    raise InputError(
        f"line {number} is truncated, or is not PETSc's text for one real matrix or vector: "
        f"{line.strip()[:60]!r}. Export each to a file of its own."
    )


def _matrix(entries: np.ndarray, shape: tuple[int, int]) -> LabelledMatrix:
    require_within_limits(shape, len(entries))
    places = entries[:, :2]
    if 0 in shape or not np.isfinite(entries).all() or np.any((places < 0) | (places >= shape)):
        raise truncated(f"it has {shape[0]} rows, and an entry outside them or without a value")
    matrix = scipy.sparse.coo_array((entries[:, 2], tuple(places.T.astype(np.int32))), shape)
    return labelled(matrix, form="rows")


def _by_rows(path: Path) -> LabelledMatrix:
    """`row 0: (0, 2.)  (1, -1.)`, for every row in turn."""
    numbers, counts = array("d"), array("q")
    for number, line in _lines(path):
        row = _ROW.match(line)
        if row is None and not counts and "row " not in line:
            continue
        words = row[2].translate(_PUNCTUATION).split() if row else []
        numbers.extend(_values(words, row is not None and int(row[1]) == len(counts), number, line))
        counts.append(len(words) // 2)
    rows = np.repeat(np.arange(len(counts)), np.array(counts))
    return _matrix(np.c_[rows, np.reshape(numbers, (-1, 2))], (len(counts),) * 2)


def _listed(path: Path, width: int, bracketed: bool) -> np.ndarray:
    numbers, closed = array("d"), False
    for number, line in _lines(path):
        words = line.split()
        if words == ["];"] or (closed and "spconvert" in line):
            closed = True
        else:
            numbers.extend(_values(words, not closed and len(words) == width, number, line))
    if bracketed and not closed:
        raise truncated("its list has no closing bracket")
    return np.reshape(numbers, (-1, width))


def is_petsc(start: str) -> bool:
    return any(pattern.search(start[:2000]) for pattern in (_FIRST_ROW, _MATLAB, _VECTOR))


def read_petsc(path: Path, start: str) -> LabelledMatrix:
    if _FIRST_ROW.search(start[:2000]):
        return _by_rows(path)
    if sizes := _MATLAB.search(start[:2000]):
        return _matrix(_listed(path, 3, True) - [1, 1, 0], (int(sizes[1]), int(sizes[2])))
    values = _listed(path, 1, "= [" in start[:2000])
    return _matrix(np.c_[range(len(values)), 0 * values, values], (len(values), 1))
