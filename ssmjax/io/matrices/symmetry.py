"""Making a symmetric matrix whole from what a file stores of it."""

import numpy as np
import scipy.sparse

from ssmjax.numerics import asymmetry_limit
from ssmjax.system import LabelledMatrix, labelled

# Two copies of a number that are written with five digits may differ by this much.
_FIVE_DIGITS = 2e-4


def couplings(matrix: scipy.sparse.csr_array) -> int:
    """How many entries beside the diagonal are not zero."""
    return matrix.count_nonzero() - np.count_nonzero(matrix.diagonal())


def is_one_triangle(matrix: LabelledMatrix, scattered: bool = False) -> bool:
    """Whether entries lie on one side of the diagonal only.

    With `scattered` they may lie on either, as long as none faces another. That is how one
    triangle looks after the DOFs have been put in another order.
    """
    if matrix.shape[0] != matrix.shape[1]:
        return False
    rows = np.repeat(np.arange(matrix.shape[0], dtype=np.int32), np.diff(matrix.indptr))
    filled = matrix.data != 0
    above = bool(np.any(filled & (matrix.indices > rows)))
    below = bool(np.any(filled & (matrix.indices < rows)))
    if not (above and below and scattered):
        return above != below
    beside = matrix.indices != rows, matrix.indices, matrix.indptr
    pattern = scipy.sparse.csr_array(beside, matrix.shape)
    return not pattern.multiply(pattern.T).count_nonzero()


def mirrored(matrix: LabelledMatrix, sign: int = 1, scattered: bool = False) -> LabelledMatrix:
    """One stored triangle is copied to the other. Two are left as they are."""
    if not is_one_triangle(matrix, scattered):
        return matrix
    other = matrix.T.tocsr()
    rows = np.repeat(np.arange(other.shape[0], dtype=np.int32), np.diff(other.indptr))
    other.data *= sign * (other.indices != rows)
    return labelled(matrix + other, like=matrix)


def _is_symmetric(matrix: LabelledMatrix) -> bool:
    other = matrix.T.tocsr()
    parts = ("shape", "indptr", "indices", "data")
    return all(np.array_equal(getattr(matrix, part), getattr(other, part)) for part in parts)


def is_nearly_symmetric(matrix: LabelledMatrix) -> bool:
    """Whether any difference from the transpose can be put down to rounding."""
    if matrix.shape[0] != matrix.shape[1]:
        return False
    difference = (matrix - matrix.T).tocoo()
    scale, size = np.sqrt(np.abs(matrix.diagonal())), np.abs(difference.data)
    large = size > asymmetry_limit(matrix) * scale[difference.row] * scale[difference.col]
    if not large.any():
        return True
    entries = matrix[difference.row[large], difference.col[large]]
    return bool(np.all(size[large] <= _FIVE_DIGITS * np.abs(entries)))


def lacks_last_diagonal(matrix: LabelledMatrix) -> bool:
    """With no header to count by, a cut shows as a last DOF that is coupled and has no diagonal."""
    if matrix.form not in ("from 0", "from 1", "rows") or matrix.shape[0] != matrix.shape[1]:
        return False
    last = matrix.shape[0] - 1
    row, column = matrix[[last]], matrix[:, [last]].T
    skew = row.count_nonzero() and not (row + column).count_nonzero()
    listed = row.nnz or column.nnz
    return bool(listed and matrix[0, 0] and last not in row.indices and not skew)


def made_whole(matrix: LabelledMatrix, mirror: bool = True) -> LabelledMatrix:
    """Mirror a single triangle, or average out the rounding between two."""
    whole = mirrored(matrix, scattered=matrix.labels is not None) if mirror else matrix
    if whole is matrix and not _is_symmetric(matrix) and is_nearly_symmetric(matrix):
        half = labelled(matrix / 2)
        return labelled(half + half.T, like=matrix)
    return whole
