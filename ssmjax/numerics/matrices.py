"""Users' matrices: their conversion at the door, and the checks of a mass and a stiffness."""

from typing import Any

import jax
import numpy as np
import scipy.linalg
import scipy.sparse
from jax.experimental.sparse import BCOO, BCSR
from jaxtyping import Float

from ssmjax.errors import InputError
from ssmjax.numerics.arrays import epsilon
from ssmjax.numerics.inputs import real_array, require_finite
from ssmjax.numerics.operators import Matrix, Operator
from ssmjax.numerics.tracing import on_device

# Sparse input with more DOFs than this stays sparse.
DENSE_LIMIT = 2000


def _is_placed(data: object) -> bool:
    """Whether entries can be shared as they are, which saves a large matrix two copies."""
    return isinstance(data, jax.Array) and data.dtype in (np.float32, np.float64)


def as_matrix(value: Any, name: str, size: int | None = None) -> Matrix:
    """A finite square matrix from a list, or a NumPy, JAX or SciPy sparse array."""
    if isinstance(value, BCSR):
        value = value.to_bcoo()
    matrix: Matrix
    if scipy.sparse.issparse(value) and value.ndim == 2 and max(value.shape) > DENSE_LIMIT:
        entries = value.tocoo()
        indices = on_device(np.stack([entries.row, entries.col], axis=1, dtype=np.int32))
        matrix = BCOO((real_array(entries.data, name), indices), shape=entries.shape)
    elif isinstance(value, BCOO) and max(value.shape) > DENSE_LIMIT:
        require_finite(value.data, name)
        data = value.data if _is_placed(value.data) else real_array(value.data, name)
        matrix = BCOO((data, value.indices), shape=value.shape)
    else:
        matrix = real_array(value, name)
        if matrix.size == 1 and matrix.ndim < 2:
            matrix = matrix.reshape(1, 1)
    shape = matrix.shape
    if len(shape) != 2 or shape[0] != shape[1] or not shape[0]:
        raise InputError(
            f"{name} has shape {shape}. Pass a square matrix; for a diagonal one use `np.diag`."
        )
    if size is not None and shape[0] != size:
        raise InputError(
            f"{name} has shape {shape}, but the mass matrix has shape {(size, size)}. "
            "Give all matrices on the same DOFs."
        )
    return matrix


def asymmetry_limit(matrix: Operator | Matrix | np.ndarray) -> float:
    """The largest |A_ij - A_ji| / sqrt(A_ii A_jj) that is put down to rounding in a file."""
    return max(1e-5, 100 * epsilon(matrix))


def require_symmetric(matrix: Operator, name: str) -> None:
    known = matrix.on_host()
    if known is None:
        return
    difference = scipy.sparse.coo_array(known - known.T)
    scale = np.sqrt(np.abs(known.diagonal()))
    allowed = asymmetry_limit(matrix) * scale[difference.row] * scale[difference.col]
    excess = np.abs(difference.data) - allowed
    if excess.size and excess.max() > 0:
        i, j = difference.row[excess.argmax()], difference.col[excess.argmax()]
        raise InputError(
            f"{name} is not symmetric: entry [{i}, {j}] is {known[i, j]:.6g} and entry "
            f"[{j}, {i}] is {known[j, i]:.6g}. If only one triangle is stored, mirror it; "
            "if the difference is noise, pass (A + A.T) / 2."
        )


def _is_semidefinite(mass: np.ndarray, scale: Float[np.ndarray, " n"]) -> bool:
    scaled = mass / np.outer(scale, scale) + asymmetry_limit(mass) * np.eye(len(mass))
    try:
        scipy.linalg.cholesky(scaled, check_finite=False)
    except np.linalg.LinAlgError:
        return False
    return True


def require_mass(mass: Operator) -> None:
    """Positive semi-definite, up to a file's rounding.

    A sparse one is not factorised, which would cost as much as the stiffness does. It is checked
    on each DOF and each pair.
    """
    known = mass.on_host()
    if known is None:
        return
    diagonal = known.diagonal().astype(float)
    largest = diagonal.max()
    # What rounding leaves of a massless DOF's row may have either sign.
    scale = np.sqrt(np.abs(np.maximum(diagonal, epsilon(mass) ** 0.5 * largest)))
    if largest <= 0 or np.any(diagonal < -asymmetry_limit(mass) * scale**2):
        cause = f"diagonal entry {diagonal.argmin()} is {diagonal.min():g}"
    elif isinstance(known, np.ndarray):
        if _is_semidefinite(known, scale):
            return
        cause = "some motion has negative kinetic energy"
    else:
        entries = known.tocoo()
        sizes = np.abs(entries.data) / (scale[entries.row] * scale[entries.col])
        if sizes.max() <= 1 + asymmetry_limit(mass):
            return
        i, j = entries.row[sizes.argmax()], entries.col[sizes.argmax()]
        cause = f"a motion of DOFs {i} and {j} has negative kinetic energy"
    raise InputError(
        f"The mass matrix is not positive definite or semi-definite: {cause}. Check its signs, "
        "and that it is whole. Some DOFs may be massless, but not all."
    )
