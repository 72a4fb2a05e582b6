"""MATLAB's files: v5 to v7 through SciPy, and v7.3 through h5py.

A struct's fields become variables such as `model.M`. A cell array of matrices stays one variable,
and any other becomes `fnl{1}`, `fnl{2}` and so on.
"""

import functools
import io
import math
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from ssmjax.errors import InputError
from ssmjax.io.files import decoding, require_within_limits, truncated
from ssmjax.io.variables import Numbers, Variable, Variables, held

_HEADER = 128
_COMPRESSED = 15
_CELL, _STRUCT, _OBJECT, _SPARSE, _LAST_NUMERIC, _OPAQUE = 1, 2, 3, 5, 15, 17
_NUMERIC = {"double", "single", "logical"} | {
    f"{u}int{n}" for u in ("", "u") for n in (8, 16, 32, 64)
}
# Containers nested deeper than this are listed and not opened.
_MAX_DEPTH = 4

Named = Iterator[tuple[str, Variable]]


def _cell(name: str, shape: tuple[int, ...], items: list[list[tuple[str, Variable]]]) -> Named:
    """One variable for a cell array of matrices, or else the variables within its `items`."""
    members = [member for item in items for member in item]
    matrices = all(
        key.endswith("}") and variable.kind == "numbers" and len(variable.shape) == 2
        for key, variable in members
    )
    if matrices and len(members) == len(items) and not name.lower().endswith("fnl"):
        yield name, Variable(shape, "cell", lambda: [variable.read() for _, variable in members])
    else:
        yield from members


def _flatten(name: str, value: Any, depth: int = 0) -> Named:
    """The variables within a value that SciPy has loaded."""
    if scipy.sparse.issparse(value):
        require_within_limits(value.shape, len(value.data))
        yield name, held(value)
    elif depth > _MAX_DEPTH or type(value).__name__ in ("MatlabOpaque", "MatlabFunction"):
        yield name, Variable((), "MATLAB object")
    elif value is None or value.size == 0:
        yield name, held(np.zeros((0, 0)))
    elif value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _flatten(f"{name}.{field}", value[field].item(), depth + 1)
    elif value.dtype == object:
        items = enumerate(value.ravel(order="F"), 1)
        parts = [list(_flatten(f"{name}{{{k}}}", item, depth + 1)) for k, item in items]
        yield from _cell(name, value.shape, parts)
    else:
        yield name, held(value)


def _fields(data: bytes, order: str) -> Iterator[bytes]:
    """The leading parts of a stored array: its flags, its shape and its name."""
    place = 8
    while True:
        kind, length = struct.unpack_from(order + "II", data, place)
        start, length = (place + 4, kind >> 16) if kind >> 16 else (place + 8, length)
        yield data[start : start + length]
        place = -(-(start + length) // 8) * 8


def _load(path: Path, start: int, length: int, name: str) -> Any:
    from scipy.io import loadmat  # Slow to import, and few runs need it.

    with open(path, "rb") as file:
        header = file.read(_HEADER)
        file.seek(start)
        alone = io.BytesIO(header + file.read(length))
    return loadmat(alone, spmatrix=False)[name]


def _version_5(path: Path, order: str) -> Named:
    """SciPy's `whosmat` fails on a file with any object in it, so the headers are read here."""
    total, start = path.stat().st_size, _HEADER
    with open(path, "rb") as file:
        while start < total:
            file.seek(start)
            data = file.read(4096)
            kind, length = struct.unpack(order + "II", data[:8].ljust(8, b"\0"))
            if start + 8 + length > total:
                raise truncated(f"it has {total:,} bytes of at least {start + 8 + length:,}")
            if kind == _COMPRESSED:
                data = zlib.decompressobj().decompress(data[8 : 8 + length], 4096)
            fields = _fields(data, order)
            flags, stored = struct.unpack(order + "II", next(fields))
            kind = flags & 0xFF
            shape = () if kind == _OPAQUE else np.frombuffer(next(fields), order + "i4").tolist()
            name = next(fields).decode("latin-1")
            read = functools.partial(_load, path, start, 8 + length, name)
            start += 8 + length
            if not name:  # The workspace that MATLAB keeps for its objects.
                continue
            require_within_limits(shape, stored if kind == _SPARSE else None)
            if kind in (_CELL, _STRUCT, _OBJECT):
                # Even compressed, each cell takes room. SciPy allocates for all before it reads.
                if kind == _CELL and math.prod(shape) > 200 * length:
                    raise truncated(f"{name} claims more cells than its {length:,} bytes can hold")
                yield from _flatten(name, read())
            elif _SPARSE <= kind <= _LAST_NUMERIC:
                yield name, Variable(tuple(shape), "numbers", read)
            else:
                yield name, Variable(tuple(shape), "MATLAB object or text")


def _stored(dataset: Any) -> np.ndarray:
    require_within_limits(dataset.shape)
    value = dataset[()]
    return value["real"] + 1j * value["imag"] if value.dtype.names else value


def _hdf5_array(node: Any, shape: tuple[int, ...]) -> Numbers:
    if "MATLAB_sparse" not in node.attrs:
        return _stored(node).T  # MATLAB's first axis is HDF5's last.
    if "data" not in node:
        return scipy.sparse.csc_array(shape)
    rows, starts = (_stored(node[key]).ravel().astype(np.int64) for key in ("ir", "jc"))
    return scipy.sparse.csc_array((_stored(node["data"]).ravel(), rows, starts), shape=shape)


def _reopened(path: Path, address: str, shape: tuple[int, ...]) -> Numbers:
    import h5py

    with h5py.File(path, "r") as file:
        return _hdf5_array(file[address], shape)


def _hdf5_node(path: Path, name: str, node: Any, depth: int = 0, in_cell: bool = False) -> Named:
    """The variables within one of h5py's groups or datasets."""
    import h5py

    kind = node.attrs.get("MATLAB_class", "double")
    kind = kind.decode("latin-1") if isinstance(kind, bytes) else str(kind)
    group, sparse = isinstance(node, h5py.Group), "MATLAB_sparse" in node.attrs
    if node.attrs.get("MATLAB_empty", 0):
        yield name, held(np.zeros((0, 0)))
    elif depth > _MAX_DEPTH or kind == "function_handle":
        yield name, Variable((), "MATLAB object")
    elif group and not sparse:
        for field in node:
            yield from _hdf5_node(path, f"{name}.{field}", node[field], depth + 1, in_cell)
    elif kind == "cell":
        items = enumerate(_stored(node).ravel(), 1)
        parts = [
            list(_hdf5_node(path, f"{name}{{{k}}}", node.file[item], depth + 1, True))
            for k, item in items
        ]
        yield from _cell(name, node.shape[::-1], parts)
    elif kind in _NUMERIC and (sparse or not node.dtype.hasobject):
        if sparse:
            shape = int(node.attrs["MATLAB_sparse"]), node["jc"].size - 1
            require_within_limits(shape, node["data"].size if "data" in node else 0)
        else:
            require_within_limits(shape := node.shape[::-1])
        if in_cell:  # HDF5 finds the name of a referenced item only by searching the file.
            yield name, held(_hdf5_array(node, shape))
        else:
            read = functools.partial(_reopened, path, node.name, shape)
            yield name, Variable(shape, "numbers", read)
    else:
        yield name, Variable((), "MATLAB object or text")


def hdf5_variables(path: Path) -> Variables:
    import h5py  # Slow to import, and few files need it.

    with decoding(), h5py.File(path, "r") as file:
        names = [name for name in file if not name.startswith("#")]
        return dict(item for name in names for item in _hdf5_node(path, name, file[name]))


def matlab_variables(path: Path, header: bytes) -> Variables:
    if len(header) < _HEADER:
        raise truncated("it stops within MATLAB's header")
    order = "<" if header[126:128] == b"IM" else ">"
    (version,) = struct.unpack(order + "H", header[124:126])
    if version == 0x0200:
        return hdf5_variables(path)
    if version != 0x0100:
        raise InputError(
            f"it is in a newer version of MATLAB's format ({version:#06x}), or is damaged. Save "
            "it with `save -v7` or `save -v7.3`."
        )
    with decoding():
        return dict(_version_5(path, order))
