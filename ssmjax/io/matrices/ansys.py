"""ANSYS's binary `.full` file, through ansys-mapdl-reader.

The library reads its records without looking at their bounds, so they are checked here first. A
record is its length in words of 4 bytes, a word of flags, the data, and the length again.
"""

import struct
import warnings
from pathlib import Path

import numpy as np

from ssmjax.errors import InputError
from ssmjax.io.files import decoding, garbled, optional_module, require_within_limits, truncated
from ssmjax.io.variables import Variable, Variables, held
from ssmjax.system import labelled

# The items of the second header, from 1 as ANSYS numbers them. A pair is a low and a high word.
_ITEMS = {
    "assembly": (1,),
    "equations": (2,),
    "lumped": (11,),
    "unsymmetric": (14,),
    "constraints": (21,),
    "all equations": (62,),
    "stiffness terms": (9, 10),
    "mass terms": (34, 22),
    "damping terms": (35, 40),
    "stiffness": (19, 20),
    "mass": (27, 28),
    "dofs": (36, 37),
    "load": (38, 39),
    "end": (23, 24),
}
_EXPORT = "Write its matrices with *EXPORT or HBMAT instead."
_DAMAGED = "its records do not fit together"


def is_ansys(start: bytes) -> bool:
    return start[:8] in (struct.pack("<iI", 100, flags) for flags in (0, 2**31))


class _Records:
    """The file as words of 4 bytes, in which each record is found by the place of its first."""

    def __init__(self, path: Path):
        self.words = np.memmap(path, "<i4", "r", shape=path.stat().st_size // 4).view(np.ndarray)

    def after(self, place: int, count: int = 1) -> int:
        """Where the record that lies `count` further on starts."""
        for _ in range(count):
            end = place + 2 + int(self.words[place]) if 0 < place + 1 < len(self.words) else -1
            if not place + 2 <= end < len(self.words) or self.words[end] != self.words[place]:
                raise garbled(_DAMAGED)
            place = end + 1
        return place

    def data(self, place: int) -> np.ndarray:
        return self.words[place + 2 : self.after(place) - 1]

    def require_matrix(self, place: int, equations: int, terms: int) -> None:
        """Each row is a record of columns, and one of values."""
        for _ in range(equations):
            columns = self.data(place)
            values = self.data(self.after(place))
            if len(values) != 2 * len(columns) or np.any((columns < 1) | (columns > equations)):
                raise InputError(f"its matrices are complex, compressed or damaged. {_EXPORT}")
            place, terms = place + 3 * len(columns) + 6, terms - len(columns)
        if terms < 0:
            raise garbled(_DAMAGED)


def _checked_header(path: Path) -> dict[str, int]:
    records = _Records(path)
    if records.data(0)[0] != 4:
        raise InputError("it is one of ANSYS's binary files, but not the .full. Pass that one.")
    items = [0, *records.data(records.after(0)).tolist(), *[0] * 100]
    header = {
        name: items[low] % 2**32 + (items[high[0]] << 32) if high else items[low]
        for name, (low, *high) in _ITEMS.items()
    }
    faults = {
        "the frontal solver wrote it": header["assembly"] > 0,
        "its mass is lumped": header["lumped"],
        "its matrices are unsymmetric": header["unsymmetric"],
        "it has constraint equations": header["constraints"],
    }
    for fault in filter(faults.get, faults):
        raise InputError(f"{fault}, and such a .full file cannot be read. {_EXPORT}")
    if header["all equations"] > header["equations"]:
        raise InputError("it is one part of a distributed run. Solve with DMPOPTION,FULL,YES.")
    if header["end"] > len(records.words):
        raise truncated(f"it has {4 * len(records.words):,} bytes of {4 * header['end']:,}")
    records.after(0, 4)
    records.after(header["dofs"], 2)
    records.after(header["load"])
    for part in ("stiffness", "mass"):
        require_within_limits((header["equations"],) * 2, header[f"{part} terms"])
        if header[f"{part} terms"]:
            records.require_matrix(header[part], header["equations"], header[f"{part} terms"])
    return header


def ansys_variables(path: Path) -> Variables:
    """`K`, `M` and `f` in the solver's order. The rows of fixed DOFs are empty."""
    header = _checked_header(path)
    library = optional_module("ansys.mapdl.reader.full", "ansys", "ANSYS's binary format")
    size = header["equations"]
    with decoding(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Missing (stiffness|mass) matrix")
        file = library.FullFile(path)
        records = _Records(path)
        nodes = file.read_record(records.after(0, 3))
        counts, directions = (file.read_record(records.after(header["dofs"], k)) for k in (0, 1))
        if not (len(nodes) == len(counts) and counts.sum() == len(directions) == size):
            raise garbled(_DAMAGED)
        # A fixed DOF has its direction negated.
        labels = np.stack([np.repeat(nodes, counts), np.abs(directions)], axis=1).astype(np.int64)
        _, stiffness, mass = file.load_km()
        load = np.asarray(file.load_vector, float).reshape(size, 1)
        parts = {"K": stiffness, "M": mass, "f": load if load.any() else None}
        variables = {name: held(labelled(x, labels)) for name, x in parts.items() if x is not None}
    if header["damping terms"]:
        variables["C"] = Variable((size, size), "damping matrix that only *EXPORT gives")
    return variables
