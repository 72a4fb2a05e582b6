"""What looks like a viscous damping matrix, and may not be one."""

import re
from pathlib import Path

import numpy as np
import scipy.linalg
from scipy.sparse import coo_array, csr_array, eye_array

from ssmjax.errors import InputError, warn
from ssmjax.io.matrices.matrix import named_variables
from ssmjax.io.matrices.names import candidates
from ssmjax.io.matrices.symmetry import couplings, is_one_triangle, made_whole
from ssmjax.io.variables import Numbers, Variables, last_name, numbers
from ssmjax.system import LabelledMatrix

# Without their vectors, eigenvalues are known by solving for them, up to this many.
_SOLVED = 1000
# Two matrices agree to this part of their largest entry, which allows for single precision.
_AGREEMENT = 1e-6
# No entry of a damping matrix exceeds the geometric mean of its diagonals, but for rounding.
_ROUNDED_UP = 1.001
_ABAQUS_STRUCTURAL = re.compile(r"(?<![a-z])DMPS\d*(?![a-z])", re.IGNORECASE)


def structural(what: str) -> str:
    """What to tell a user who offers structural damping as viscous."""
    return (
        f"{what} is structural damping, whose force does not grow with the frequency. Near a "
        "frequency w it acts as the viscous `damping=read_matrix(...) / w`."
    )


def require_viscous(path: Path) -> None:
    if _ABAQUS_STRUCTURAL.search(path.name):
        raise InputError(f"{structural('Abaqus DMPS')} The viscous matrix is in the DMPV file.")
    for name in candidates(named_variables(path) or {}, "structural damping"):
        raise InputError(structural(name))


def _beside(variables: Variables, name: str, wanted: str | None = None) -> dict[str, tuple]:
    """The shapes of the other matrices in the same struct, or of the one of that name."""
    return {
        other: v.shape
        for other, v in variables.items()
        if v.kind == "numbers" and len(v.shape) == 2 and other != name
        if other.rpartition(".")[0] == name.rpartition(".")[0]
        and wanted in (None, other.rpartition(".")[2])
    }


def _read(variables: Variables, name: str) -> csr_array | None:
    """The matrix as a sparse array, or None if it is complex or not finite."""
    try:
        return csr_array(numbers(variables, name))
    except InputError:
        return None


def _agree(first: Numbers, second: Numbers) -> bool:
    return bool(abs(first - second).max() <= _AGREEMENT * abs(first).max() > 0)


def _holds_eigenvalues(variables: Variables, name: str, M: csr_array, K: csr_array) -> bool:
    """Whether it is what `[V, D] = eig(K, M)` or `eigs` leaves."""
    shape, size = variables[name].shape, M.shape[0]
    is_square = len(shape) == 2 and 0 < shape[0] == shape[1] <= size
    values = _read(variables, name) if is_square else None
    if values is None or couplings(values):
        return False
    # The damping of uncoupled oscillators may equal their eigenvalues by chance.
    if not (couplings(M) or couplings(K) or _beside(variables, name, "V")):
        return False
    for other, own in _beside(variables, name).items():
        shapes = _read(variables, other) if own == (size, shape[0]) else None
        if shapes is not None:
            elastic, inertial = K @ shapes, M @ shapes
            pairs = (elastic, inertial), (inertial, elastic), (elastic, shapes)
            if any(_agree(left, right @ values) for left, right in pairs):
                return True
    if not 1 < shape[0] == size <= _SOLVED:
        return False
    try:
        exact = scipy.linalg.eigvalsh(K.toarray(), M.toarray())
    except np.linalg.LinAlgError:
        return False
    return _agree(exact, np.sort(values.diagonal()))


def _is_output_matrix(variables: Variables, name: str, mass: csr_array) -> bool:
    """Whether it is the `C` of `y = C x`, beside a state matrix `A` or an input matrix `B`."""
    size, shape = mass.shape[0], variables[name].shape
    states = [n for n, own in _beside(variables, name, "A").items() if own == (2 * size,) * 2]
    inputs = [n for n, own in _beside(variables, name, "B").items() if own[0] in (size, 2 * size)]
    if not (states or inputs) or shape[1:] not in ((size,), (2 * size,)):
        return False
    matrix = _read(variables, name) if shape == mass.shape else None
    if matrix is None:
        return shape != mass.shape
    # The first-order form of a damped system holds `C` or `M^-1 C` in a block.
    halves = slice(size), slice(size, None)
    for other in states + inputs:
        whole = _read(variables, other) if variables[other].shape == (2 * size,) * 2 else None
        for block in [] if whole is None else [whole[i, j] for i in halves for j in halves]:
            identity = _agree(block, eye_array(size))
            if not identity and any(_agree(abs(matrix), abs(x)) for x in (block, mass @ block)):
                return False
    # Damping takes energy from every motion. An output picks or mixes DOFs as it likes.
    symmetric = coo_array((matrix + matrix.T) / 2)
    root = np.sqrt(np.abs(diagonal := matrix.diagonal()))
    active = np.abs(symmetric.data) > _ROUNDED_UP * root[symmetric.row] * root[symmetric.col]
    picks = matrix.count_nonzero() and np.isin(matrix.data, (0, 1)).all()
    return bool(picks or active.any() or (diagonal < 0).any())


def impostors(variables: Variables, named: list[str], M: csr_array, K: csr_array) -> dict[str, str]:
    """Those of the `named` variables that are something else than damping, and what."""
    found: dict[str, str] = {}
    named = [name for name in named if variables[name].kind == "numbers"]
    for name in named if M.shape == K.shape else []:
        if last_name(name) == "d" and _holds_eigenvalues(variables, name, M, K):
            found[name] = "holds the eigenvalues"
        elif last_name(name) == "c" and _is_output_matrix(variables, name, M):
            found[name] = "looks like the output matrix of a state-space model"
            for other, shape in _beside(variables, name, "D").items():
                direct = _read(variables, other)
                if shape != M.shape or (direct is not None and not direct.count_nonzero()):
                    found[other] = "looks like its direct term"
    return found


def whole_damping(
    damping: LabelledMatrix, stored: list[LabelledMatrix], path: Path | None
) -> LabelledMatrix:
    """Damping need not be symmetric, so one triangle may be all of it.

    How the mass and stiffness are `stored` shows what the program does with a symmetric matrix.
    `path` is the damping's own file, if it has one.
    """
    cut = [m for m in stored if is_one_triangle(m, scattered=m.labels is not None)]
    if not is_one_triangle(damping, scattered=damping.labels is not None):
        return made_whole(damping)
    if damping.form == "general":
        return made_whole(damping, any(matrix.form == "general" for matrix in cut))
    if path is None or cut or any(matrix.form == "symmetric" for matrix in stored):
        return made_whole(damping, bool(cut) or path is not None)
    mirror = not any(couplings(matrix) for matrix in stored if matrix.form == damping.form)
    warn(
        f"{path} holds one triangle, and the mass and stiffness do not, so it is taken as "
        f"{'half of a symmetric matrix' if mirror else 'one-sided damping'}. To settle it, pass "
        f"`damping=read_matrix(path, mirror={mirror})`, or `mirror={not mirror}` for the other."
    )
    return made_whole(damping, mirror)
