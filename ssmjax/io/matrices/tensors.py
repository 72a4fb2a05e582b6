"""Quadratic and cubic tensors, from the forms in which files hold them."""

import re
from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.sparse
from jaxtyping import Bool, Float

from ssmjax.errors import InputError
from ssmjax.io.files import PathLike, decoding
from ssmjax.io.matrices.layouts import is_whole
from ssmjax.io.variables import Numbers, Variables, find, last_name, listing, numbers, real_numbers
from ssmjax.numerics import MatrixLike
from ssmjax.system import Origin

ORDERS = {"quadratic": 3, "cubic": 4}

# Programs disagree on whether K3 is quadratic or cubic, so a tensor's own shape comes first.
_USUAL = {
    3: ("quadratic", "f2", "k2", "t2", "fnl{1}"),
    4: ("cubic", "f3", "k3", "t3", "fnl{2}"),
}
_SUBSCRIPTS = re.compile("subscripts|subs|indices|idx", re.IGNORECASE)
_SSMTOOL = re.compile(r"(^|\.)fnl($|[.{])", re.IGNORECASE)

# A variable, or one of subscripts and one of values.
Names = str | tuple[str, str]
# Any part of a system is such names, a file, or its value. None has it found, and False left out.
Source: TypeAlias = Names | PathLike | MatrixLike | None


class Entries(NamedTuple):
    """A sparse tensor. Its subscripts count from 1, as files have them."""

    subscripts: Float[np.ndarray, "entries order"]
    values: Float[np.ndarray, " entries"]


Tensor = Entries | np.ndarray


def _dense(value: Numbers) -> np.ndarray:
    return np.asarray(value) if isinstance(value, np.ndarray | np.generic) else value.toarray()


def _pairs(variables: Variables) -> list[tuple[str, str]]:
    """Names such as `subs2` and `vals2`, or `f3.subs` and `f3.vals`."""
    pairs = []
    for name in filter(_SUBSCRIPTS.search, variables):
        partners = (find(variables, _SUBSCRIPTS.sub(word, name)) for word in ("vals", "values"))
        if partner := next(filter(None, partners), None):
            pairs.append((name, partner))
    return pairs


def _order(variables: Variables, names: Names, size: int) -> int | None:
    """How many axes the variable has as a tensor: None if it is not one, and 0 if unreadable."""
    if isinstance(names, tuple):
        shape, count = variables[names[0]].shape, int(np.prod(variables[names[1]].shape))
        if not shape or 0 in shape:
            return None
        return shape[0] if shape[-1] == count != shape[0] else shape[-1]
    shape, kind, name = variables[names].shape, variables[names].kind, last_name(names)
    named = next((order for order, usual in _USUAL.items() if name in usual), None)
    certain = name in ORDERS or (name != "size" and bool(_SSMTOOL.search(names)))
    if re.fullmatch(r"(.*_)?subs(cripts)?_?\d?", name) and shape[-1:] in ((3,), (4,)):
        return 0  # Subscripts without their values.
    if kind == "cell":
        return 3 if np.prod(shape) == size or name == "x" else None
    if kind != "numbers":
        return 0 if named or certain else None
    if len(shape) > 2:
        return len(shape) if named or certain or set(shape) <= {size, 2 * size} else None
    if len(shape) == 2 and size > 1 and named:
        unfolded = [order for order in _USUAL if shape == (size, size ** (order - 1))]
        if unfolded or shape[1] == named + 1:
            return unfolded[0] if unfolded else named
        if shape[0] > 1 and shape[1] in (shape[0] ** 2, shape[0] ** 3):
            return 3 if shape[1] == shape[0] ** 2 else 4  # Unfolded, for other matrices.
    return (named or 0) if certain or (named and size == 1) else None


def _is_usual(names: Names) -> bool:
    if isinstance(names, tuple):
        return bool(re.search("subs|quad|cub|[23]", names[0], re.IGNORECASE))
    return last_name(names) in (*_USUAL[3], *_USUAL[4], "x", "k4", "t4", "fnl")


def find_tensors(variables: Variables, size: int, given: Mapping[str, Source]) -> dict[str, Names]:
    """The file's tensors that are not `given`. One that cannot be placed is an error."""
    pairs = _pairs(variables)
    parts = {name for pair in pairs for name in pair}
    sources = [part for v in given.values() for part in (v if isinstance(v, tuple) else [v])]
    taken = [named_tensor(variables, source) for source in sources if isinstance(source, str)]
    singles = [name for name, v in variables.items() if name not in parts and not v.is_empty]
    candidates: list[Names] = [*pairs, *singles]
    orders = {names: _order(variables, names, size) for names in candidates if names not in taken}
    wanted, found = [role for role in ORDERS if given[role] is None], {}
    for role in wanted:
        fitting = [names for names in orders if orders[names] == ORDERS[role]]
        usual = list(filter(_is_usual, fitting))
        if len(usual) > 1 or (fitting and not usual):
            raise InputError(
                f"it is ambiguous: {' or '.join(map(repr, usual or fitting))} could be the {role} "
                f"tensor. {listing(variables)} Name it with `{role}=`, or pass `{role}=False`."
            )
        if usual:
            found[role] = usual[0]
    for names, own in orders.items() if wanted else ():
        if own == 0 and len(found) < len(wanted):
            raise InputError(
                f"{names!r} looks like a nonlinear force, but is in no form that can be read. "
                "Save each tensor's subscripts and values, as `subs2, vals2` and `subs3, vals3`; "
                "or settle both `quadratic=` and `cubic=`, with a name or False."
            )
        if own is not None and own > 4:
            raise InputError(
                f"{names!r} is a tensor of degree {own - 1}, and only degrees 2 and 3 are read. "
                "Pass the force as a function, with `force=`; or leave it out by settling both "
                "`quadratic=` and `cubic=`, with a name or False."
            )
    return found


def from_lists(subscripts: Numbers, values: Numbers, order: int, name: str) -> Entries:
    """The subscripts may have a row for each value, or a column."""
    subscripts, values = np.atleast_2d(_dense(subscripts)), _dense(values).ravel()
    if not subscripts.size and not values.size:
        return Entries(np.zeros((0, order)), values)
    if subscripts.shape != (len(values), order):
        if subscripts.shape != (order, len(values)):
            raise InputError(
                f"{name} has {len(values)} values, so its subscripts need shape "
                f"{(len(values), order)}, not {subscripts.shape}. Save one row for each value."
            )
        subscripts = subscripts.T
    return Entries(subscripts, values)


def from_array(array: Numbers, order: int, size: int, name: str) -> Tensor:
    """A full array, one unfolded to two axes, or a table whose last column holds the values."""
    shape = array.shape
    if 0 in shape:
        return Entries(np.zeros((0, order)), np.zeros(0))
    if size == 1 and np.prod(shape) == 1:
        return _dense(array).reshape((1,) * order)
    sparse = scipy.sparse.issparse(array)
    is_unfolded = len(shape) == 2 and shape[1] == shape[0] ** (order - 1)
    if is_unfolded and shape[0] == size:
        if shape[1] == order + 1 and not sparse and np.isin(array[:, :-1], (1, 2)).all():
            raise InputError(
                f"{name} is ambiguous: its 2 x 4 numbers could be subscripts and values, "
                "or an unfolded tensor. Save `subs2, vals2`, or an array of shape (2, 2, 2)."
            )
        # The force is the same whichever way the last axes were unfolded.
        array = array.reshape((size,) * order)
    elif len(shape) == 2 and shape[1] == order + 1 and not (sparse and is_unfolded):
        return from_lists(_dense(array)[:, :-1], _dense(array)[:, -1], order, name)
    if array.ndim != order or not set(array.shape) <= {size, 2 * size}:
        raise InputError(
            f"{name} has shape {shape}. Save {order} axes of length {size}, or subscripts and "
            "values."
        )
    if not isinstance(array, np.ndarray):
        entries = array.tocoo()
        return Entries(np.stack(entries.coords, 1) + 1, entries.data)
    if array.shape == (size,) * order and np.count_nonzero(array) > array.size / 20:
        return array
    return Entries(np.argwhere(array) + 1, array[array != 0])


def _from_cell(matrices: list[Numbers], size: int, name: str) -> Entries:
    """SteadyStateTool's `S_i = q' X{i} q`."""
    if len(matrices) != size or any(m.shape != (size, size) and 0 not in m.shape for m in matrices):
        raise InputError(
            f"{name} must have {size} cells, each a {size} x {size} matrix. If it is not the "
            "quadratic force, pass `quadratic=False`."
        )
    parts = [scipy.sparse.coo_array(real_numbers(matrix, name)) for matrix in matrices]
    subscripts = [np.stack([np.full(p.nnz, i), p.row, p.col], 1) for i, p in enumerate(parts)]
    return Entries(np.concatenate(subscripts) + 1, np.concatenate([p.data for p in parts]))


def _require_stated_size(variables: Variables, subscripts: str, order: int, size: int) -> None:
    """A sparse tensor's own `f3.size` or `shape2`, which its subscripts alone would not show."""
    for word in ("size", "shape", "sz", "dims"):
        name = find(variables, _SUBSCRIPTS.sub(word, subscripts))
        if name in (None, subscripts) or variables[name].kind != "numbers":
            continue
        stated = _dense(numbers(variables, name)).ravel()
        # The later axes may run over the velocities too.
        if len(stated) == order and (stated[0] != size or not set(stated) <= {size, 2 * size}):
            raise InputError(
                f"{name} gives its tensor the size {' x '.join(f'{n:g}' for n in stated)}, but the "
                f"matrices have {size} rows. Save both on the same DOFs, fixed ones included."
            )


def from_variables(variables: Variables, names: Names, order: int, size: int) -> Tensor:
    if isinstance(names, tuple):
        subscripts, values = (numbers(variables, name) for name in names)
        if values.size:
            _require_stated_size(variables, names[0], order, size)
        return from_lists(subscripts, values, order, names[1])
    if variables[names].kind == "cell" and order == 3:
        with decoding():
            return _from_cell(variables[names].read(), size, names)
    return from_array(numbers(variables, names), order, size, names)


def named_tensor(variables: Variables, name: str) -> Names | None:
    """The variable of that name, or the subscripts and values that go by it."""
    for pair in _pairs(variables):
        if name.lower() in (pair[0].lower(), _SUBSCRIPTS.sub("", pair[0]).strip("._").lower()):
            return pair
    return find(variables, name)


def checked(tensor: Tensor, size: int, role: str) -> Tensor:
    """The tensor, if its subscripts are those of `size` DOFs."""
    if not isinstance(tensor, Entries) or not len(tensor.values):
        return tensor
    subscripts = tensor.subscripts
    if not is_whole(subscripts) or subscripts.min() < 1:
        raise InputError(
            f"the {role} tensor's subscripts must be whole numbers from 1, as in MATLAB, and its "
            f"least is {subscripts.min():g}. Add 1 to NumPy's."
        )
    if subscripts.max() > size:
        raise InputError(
            f"the {role} tensor has subscript {subscripts.max():g}, but there are {size} "
            "DOFs. If the higher ones are velocities, as in SSMTool, pass the force as a function "
            "of (q, v), with `force=`."
        )
    return tensor


def rows_in(tensor: Tensor, size: int) -> Bool[np.ndarray, " size"]:
    """The rows that any of its terms involves."""
    if not isinstance(tensor, Entries):
        return np.bincount(np.ravel(np.nonzero(tensor)), minlength=size) > 0
    places = tensor.subscripts[tensor.values != 0].astype(np.int64).ravel() - 1
    return np.bincount(places, minlength=size) > 0


def on_free_dofs(tensor: Tensor, origin: Origin) -> np.ndarray | tuple[np.ndarray, ...] | None:
    """The tensor as `Polynomial` takes it, with `T` applied along each axis."""
    motions = origin.motions
    if not isinstance(tensor, Entries):
        for _ in range(tensor.ndim if origin.removed else 0):
            tensor = np.tensordot(tensor, motions[: len(tensor)].toarray(), (0, 0))
        return tensor
    if not len(tensor.values):
        return None
    indices, values = tensor.subscripts.astype(np.int64) - 1, tensor.values
    for axis in range(indices.shape[1] if origin.removed else 0):
        # A fixed row's terms vanish, and a tied row's pass to the DOFs that it follows.
        terms = motions[indices[:, axis]].tocoo()
        indices, values = indices[terms.row], values[terms.row] * terms.data
        indices[:, axis] = terms.col
    return indices, values
