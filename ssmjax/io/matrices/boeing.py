"""Harwell-Boeing and Rutherford-Boeing files: compressed columns in Fortran's fixed fields.

SciPy's reader takes only unsymmetric matrices, and a structure's are symmetric.
"""

import contextlib
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import scipy.sparse

from ssmjax.errors import InputError
from ssmjax.io.files import garbled, require_within_limits, truncated
from ssmjax.io.matrices.symmetry import mirrored
from ssmjax.io.text import open_text
from ssmjax.system import LabelledMatrix, labelled

# Below the title: the lines of each section, the type with the sizes, and the formats.
_HEADER = re.compile(
    r"^(?P<lines>(?:[ \t]*\d++){4,5})\s*\n[ \t]*(?P<type>[rcpiq][suhzr][ae])"
    r"(?P<sizes>(?:[ \t]+\d++){3,4})(?:\s*\n(?P<formats>[ \t]*\(.*)\n)?",
    re.IGNORECASE | re.MULTILINE | re.ASCII,
)
_FORMAT = re.compile(r"\((?:(-?\d)P,?)?(\d*)\(?(?:(\d)P,?)?(?:ES|[IEDFG])([1-9]\d?)", re.ASCII)
_BARE_EXPONENT = re.compile(r"(?<=[\d.])(?=[+-]\d{3}$)")


def boeing_header(start: str) -> re.Match[str] | None:
    return _HEADER.search(start[:2000])


def _fields(line: str, count: int, width: int) -> list[str]:
    """Fields may touch, or hold a blank as in `1.0E 01`. Other writers keep to no width."""
    words = line.split()
    apart = len(words) == count or (len(words) < count and max(map(len, words)) <= width)
    if apart and "E " not in line and "D " not in line:
        return words
    cut = ["".join(line[k : k + width].split()) for k in range(0, len(line), width)]
    return [field for field in cut if field]


def _section(lines: Iterator[str], form: tuple[str, ...], count: int, what: str) -> np.ndarray:
    """The next `count` numbers."""
    scale, repeat, width = int(form[0] or form[2] or 0), max(int(form[1] or 1), 1), int(form[3])
    parts: list[np.ndarray] = []
    fields: list[str] = []
    while count > 0:
        line = next(lines, None)
        if line is None:
            raise truncated(f"{count:,} of its {what} are missing")
        if len(fields) > 50_000:
            parts.append(_numbers(fields[:-1], scale, what))
            del fields[:-1]
        own = _fields(line, min(repeat, count), width)
        fields += own
        count -= len(own)
        decimals = [] if line.endswith("\n") else [len(x.partition(".")[2]) for x in fields[-2:]]
        if decimals and decimals[-1] < decimals[0]:
            raise truncated(f"it stops within a number, at {fields[-1]!r}")
    if count < 0:
        raise InputError(f"it has more {what} than its header promises. Export it again.")
    return np.concatenate([*parts, _numbers(fields, scale, what)])


def _numbers(fields: list[str], scale: int, what: str) -> np.ndarray:
    texts = " ".join(fields).upper().replace("D", "E").split()
    if scale == 0 or all("E" in text for text in texts):
        with contextlib.suppress(ValueError):
            return np.array(texts, float)
    texts = [_BARE_EXPONENT.sub("E", text) for text in texts]
    try:
        # A scale factor shifts only the numbers that have no exponent.
        return np.array(texts, float) / [1 if "E" in text else 10.0**scale for text in texts]
    except ValueError as error:
        raise garbled(f"in its {what}: {str(error)[-60:]}") from None


def read_boeing(path: Path, header: re.Match[str]) -> LabelledMatrix:
    kind = header["type"].upper()
    if header["formats"] is None:
        raise truncated("its Harwell-Boeing header has no line of formats")
    if kind[0] not in "RI" or kind[2] != "A":
        raise InputError(
            f"its Harwell-Boeing type is {kind}. Export an assembled real matrix, as RSA or RUA."
        )
    rows, columns, count = map(int, header["sizes"].split()[:3])
    require_within_limits((rows, columns), count)
    formats = _FORMAT.findall(header["formats"].upper().replace(" ", ""))
    if len(formats) < 3 or 0 in (rows, columns) or (kind[1] in "SHZ" and rows != columns):
        raise InputError("its Harwell-Boeing header has a wrong size or format. Export it again.")
    has_loads = any(map(int, header["lines"].split()[4:]))
    with open_text(path) as file:
        file.read(header.end())
        lines = (line for line in file if line.strip(" \t\n\x1a"))
        if has_loads:
            next(lines, None)
        starts = _section(lines, formats[0], columns + 1, "column pointers") - 1
        places = _section(lines, formats[1], count, "row numbers") - 1
        values = _section(lines, formats[2], count, "values")
    ordered = starts[0] == 0 and starts[-1] == count and np.all(np.diff(starts) >= 0)
    whole = not np.any(starts % 1) and not np.any(places % 1)
    inside = np.all((places >= 0) & (places < rows))
    if not (ordered and whole and inside and np.isfinite(values).all()):
        raise InputError("its pointers, rows or values are out of range. Export it again.")
    entries = values, places.astype(np.int64), starts.astype(np.int64)
    matrix = scipy.sparse.csc_array(entries, shape=(rows, columns)).tocoo()
    if kind[1] in "UR":
        return labelled(matrix, form="general")
    return mirrored(labelled(matrix, form="symmetric"), -1 if kind[1] == "Z" else 1, scattered=True)
