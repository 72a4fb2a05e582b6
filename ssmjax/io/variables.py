"""The named arrays of a binary file, each read only when it is wanted."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.sparse

from ssmjax.errors import InputError
from ssmjax.io.files import decoding
from ssmjax.system import LabelledMatrix

Sparse: TypeAlias = scipy.sparse.sparray | scipy.sparse.spmatrix
Numbers: TypeAlias = np.ndarray | Sparse


class Variable(NamedTuple):
    """`kind` is "numbers", "cell" for a list of matrices, or the name of what cannot be read.

    `role` is the part of a system that it is, where the program that wrote it has its own names.
    """

    shape: tuple[int, ...]
    kind: str
    read: Callable[[], Any] = lambda: None
    role: str | None = None

    @property
    def is_empty(self) -> bool:
        return 0 in self.shape


Variables = dict[str, Variable]


def held(value: Numbers) -> Variable:
    """A variable for an array that is in memory already."""
    numeric = value.dtype.kind in "fiubc"
    return Variable(value.shape, "numbers" if numeric else "text or object", lambda: value)


def listing(variables: Variables) -> str:
    """A sentence that tells the user what the file holds."""

    def describe(name: str, variable: Variable) -> str:
        kind = "" if variable.kind == "numbers" else variable.kind
        about = f"{'x'.join(map(str, variable.shape))} {kind}".strip() or "scalar"
        return f"{name if name.isprintable() else ascii(name)} ({about})"

    described = [describe(*item) for item in list(variables.items())[:40]]
    more = f" and {len(variables) - 40} more" if len(variables) > 40 else ""
    return f"It holds {', '.join(described) or 'nothing'}{more}."


def last_name(name: str) -> str:
    """The name in lower case, without the structs that it is in."""
    return name.rpartition(".")[2].lower()


def find(variables: Variables, name: str) -> str | None:
    """The variable of that name, in another case if that leaves no doubt."""
    matches = [key for key in variables if key.lower() == name.lower()]
    return name if name in variables else matches[0] if len(matches) == 1 else None


def real_numbers(value: Numbers, name: str) -> Numbers:
    """A finite float64 array, dense or sparse."""
    if hasattr(value, "check_format"):
        with decoding():  # SciPy trusts the indices from here on.
            value.check_format(full_check=True)
    entries = value.data if isinstance(value, Sparse) else value
    if entries.dtype.kind == "c" and entries.imag.any():
        raise InputError(f"{name} is complex. Save a real array.")
    if not np.isfinite(entries).all():
        raise InputError(f"{name} holds NaN or infinity. Replace them with finite numbers.")
    if isinstance(value, LabelledMatrix):
        return value
    return value.real.astype(np.float64, copy=False)


def numbers(variables: Variables, name: str) -> Numbers:
    """Read a variable, which must hold real numbers."""
    variable = variables[name]
    if variable.kind != "numbers":
        raise InputError(
            f"{name} is a {variable.kind}, not an array of numbers. Save it as a plain array; "
            "for a sparse matrix in Python, use `scipy.io.savemat` or `scipy.sparse.save_npz`."
        )
    with decoding():
        value = variable.read()
    return real_numbers(value, name)
