"""Named arrays in a saved file, each checked against its description when it is read.

A description is a type and the names of its axes, such as `"real n m"`. Axes of one name must
agree, and a final `?` allows None, which is stored by leaving the array out. A private
attribute is stored without its underscore.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ssmjax.errors import InputError
from ssmjax.io.files import batch_error, decoding
from ssmjax.io.variables import Variables
from ssmjax.numerics import on_device

Fields = Mapping[str, str]
Arrays = dict[str, np.ndarray]

# The types that are read as JAX arrays, with their NumPy kinds, and those read as Python values.
_JAX = {"real": "f", "complex": "c", "count": "i", "bool": "b"}
_PYTHON = {"text": "U", "texts": "U", "int": "i8", "ints": "i8", "float": "f8", "flag": "?"}


def damaged(cause: str) -> InputError:
    return InputError(f"it is damaged: {cause}. Save the result again.")


def pack(value: object, fields: Fields, prefix: str = "") -> Arrays:
    """The named attributes of `value`, or its items if it is a dictionary."""
    arrays = {}
    for name, description in fields.items():
        item = value[name] if isinstance(value, dict) else getattr(value, name)
        if item is None:
            continue
        kind, *axes = description.rstrip("?").split()
        array = np.asarray(item, _PYTHON.get(kind))
        if array.ndim != len(axes):
            raise batch_error()
        arrays[prefix + name.lstrip("_")] = array
    return arrays


class Record:
    """The arrays of one result. A result within it has a record of its own."""

    def __init__(self, variables: Variables):
        self.variables = variables
        self.lengths: dict[str, int] = {}
        self.has_float64 = False

    def within(self, prefix: str) -> "Record":
        start = prefix + "/"
        inner = {k.removeprefix(start): v for k, v in self.variables.items() if k.startswith(start)}
        return Record(inner)

    def get(self, name: str, description: str) -> Any:
        """The value of that name, whose type its description decides."""
        if name not in self.variables:
            if description.endswith("?"):
                return None
            raise damaged(f"{name} is missing")
        kind, *axes = description.rstrip("?").split()
        variable = self.variables[name]
        sizes = zip(axes, variable.shape, strict=False)
        lengths = [self.lengths.setdefault(a, int(a) if a.isdigit() else n) for a, n in sizes]
        if len(axes) != len(variable.shape) or tuple(lengths) != variable.shape:
            raise damaged(f"{name} has the wrong shape, {variable.shape}")
        with decoding():
            array = variable.read()
        if array.dtype.kind != (_JAX.get(kind) or np.dtype(_PYTHON[kind]).kind):
            raise damaged(f"{name} has the wrong type, {array.dtype}")
        if kind in _PYTHON:
            return tuple(array.tolist()) if axes else array.item()
        array = array.astype(np.int32 if kind == "count" else array.dtype.newbyteorder("="))
        self.has_float64 |= array.dtype in (np.float64, np.complex128)
        return on_device(array)

    def unpack(self, fields: Fields, prefix: str = "") -> dict[str, Any]:
        return {name: self.get(prefix + name.lstrip("_"), kind) for name, kind in fields.items()}
