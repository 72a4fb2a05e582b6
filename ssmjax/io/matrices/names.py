"""Which of a file's variables is which part of a system, by the names that programs use."""

import math
import re

from ssmjax.errors import InputError
from ssmjax.io.variables import Variables, last_name, listing, numbers

_USUAL = {
    "mass": ("M", "mass", "mass_matrix"),
    "stiffness": ("K", "stiffness", "stiff", "stiffness_matrix"),
    "damping": ("C", "D", "damping", "damp", "damping_matrix"),
    "load": ("f", "fext", "Fex1", "f_ext", "fex", "f0", "f_0", "load"),
}
# A letter for the part, and then the set of DOFs: KAAX, MXX, B2GG, PAX.
_SETS = r"(?:2?(?P<set>[AXGHDFNJLRTP])(?P=set)|AAX|AX)"
_NASTRAN = {
    "mass": (f"M{_SETS}|MASS.*", "M.*"),
    "stiffness": (f"K{_SETS}|STIF.*", "K(?!4).*"),
    "damping": (f"B{_SETS}|DAMP.*|VISC.*|B|C",),
    "structural damping": ("K4.*",),
    "load": ("P2?[AXGHDFNJLT]X?|LOAD.*|P|F",),
}
_COMSOL = {"E": "mass", "K": "stiffness", "D": "damping", "L": "load"}


def with_nastran_roles(variables: Variables) -> Variables:
    """The variables, each marked with the part that Nastran means by its name."""
    # Nastran writes a matrix that a model does not have as 1 x 1.
    least = 2 if any(math.prod(v.shape) > 1 for v in variables.values()) else 1
    real = {name: v.shape for name, v in variables.items() if math.prod(v.shape) >= least}
    roles = dict.fromkeys(variables, "other")
    for role, patterns in _NASTRAN.items():
        names = [n for n, shape in real.items() if shape[1] == (1 if role == "load" else shape[0])]
        matches = ([n for n in names if re.fullmatch(rf"(?i:{p})(#\d+)?", n)] for p in patterns)
        roles |= dict.fromkeys(next(filter(None, matches), []), role)
    return {name: v._replace(role=roles[name]) for name, v in variables.items()}


def with_comsol_roles(variables: Variables) -> Variables | None:
    """In what `mphmatrix` returns the mass is `E`, and `M` is the constraints' right-hand side."""
    shapes = {name: v.shape for name, v in variables.items() if len(v.shape) == 2}
    squares = {name: rows for name, (rows, columns) in shapes.items() if rows == columns > 1}
    if any(last_name(name) in map(str.lower, _USUAL["mass"]) for name in squares):
        return None
    for ending in ("c", ""):  # The eliminated system comes first.
        starts = [n.removesuffix("K" + ending) for n in squares if n.split(".")[-1] == "K" + ending]
        starts = [s for s in starts if squares[f"{s}K{ending}"] == squares.get(f"{s}E{ending}")]
        fields = _COMSOL if ending else _COMSOL | {"N": "constraints", "NF": "constraint forces"}
        roles = {start + field + ending: fields[field] for start in starts for field in fields}
        # Outside a struct, only COMSOL's other fields tell its `K` and `E` from anyone's.
        if starts and (ending or starts != [""] or {"N", "L"} & variables.keys()):
            return {n: v._replace(role=roles.get(n, "other")) for n, v in variables.items()}
    return None


def candidates(variables: Variables, role: str) -> list[str]:
    """The variables whose names say that they are this part."""
    present = {name: v for name, v in variables.items() if not v.is_empty}
    if any(variable.role for variable in present.values()):
        return [name for name, variable in present.items() if variable.role == role]
    named = [name for name in present if last_name(name) in map(str.lower, _USUAL.get(role, ()))]
    return [name for name in named if "." not in name] or named


def _fits(role: str, shape: tuple[int, ...], sizes: set[int] | None) -> bool:
    count = math.prod(shape)
    if count in (*shape, 1) and (role in ("load", "mass") or count == 1):
        return sizes is None or count in sizes
    return role != "load" and shape == shape[:1] * 2 and (sizes is None or shape[0] in sizes)


def usual(variables: Variables, role: str, named: list[str], sizes: set[int] | None) -> str | None:
    """The one of the `named` variables that has a shape for this part."""
    shapes = {name: variables[name].shape for name in named if variables[name].kind == "numbers"}
    fitting = [name for name, shape in shapes.items() if _fits(role, shape, sizes)]
    # Scripts often leave a scalar or a vector `m` beside the matrix `M`.
    axes = {name: sum(length > 1 for length in shapes[name]) for name in fitting}
    fitting = [name for name in fitting if axes[name] == max(axes.values())]
    optional = role in ("damping", "load")
    if len(fitting) == 1 or (optional and not named):
        return fitting[0] if fitting else None
    if len(named) == 1 and variables[named[0]].kind == "pickled object":
        numbers(variables, named[0])
    what = "load" if role == "load" else f"{role} matrix"
    if fitting:
        cause = f"it is ambiguous: {' or '.join(fitting)} could be the {what}"
    elif named:
        size = f" for {max(sizes)} DOFs" if sizes else ""
        cause = f"{' or '.join(named)} is not a {what}{size}"
    else:
        cause = f"the {what} is missing, as nothing is named {' or '.join(_USUAL[role][:2])}"
    leave = f", or pass `{role}=False`" if optional else ""
    raise InputError(f"{cause}. {listing(variables)} Name it with `{role}=`{leave}.")
