"""The motions that linear constraints allow, by sparse Gaussian elimination."""

import heapq
import itertools

import numpy as np
import scipy.sparse
from jaxtyping import Bool, Float

from ssmjax.errors import InputError

# What is left of a sum, as a part of its terms, when they cancel in a file with few digits.
_CANCELLED = 1e-6
# A pivot is at least this part of the largest coefficient in its constraint.
_PIVOT = 0.1
# A dependent row couples all the DOFs that it follows, and may add this many entries in all.
_FILL = 200_000_000

# A combination of rows, as the coefficient of each.
Sum = dict[int, float]


def _add(total: Sum, factor: float, terms: Sum) -> None:
    for row, value in terms.items():
        before = total.get(row, 0.0)
        total[row] = before + factor * value
        if abs(total[row]) <= _CANCELLED * abs(before):
            del total[row]


def _eliminate(ties: scipy.sparse.csr_array, scales: Float[np.ndarray, " n"]) -> dict[int, Sum]:
    """Each dependent row as a sum of independent ones. A redundant constraint adds none."""
    uses, scale = np.bincount(ties.indices, minlength=len(scales)).tolist(), scales.tolist()
    starts, columns, values = ties.indptr.tolist(), ties.indices.tolist(), ties.data.tolist()
    sums: dict[int, Sum] = {}
    order: dict[int, int] = {}
    for start, end in itertools.pairwise(starts):
        tie = dict(zip(columns[start:end], values[start:end], strict=True))
        for row in tie:
            uses[row] -= 1
        # A sum holds only rows that were eliminated after its own, so each is met once.
        queue = sorted((order[row], row) for row in tie if row in sums)
        while queue:
            _, row = heapq.heappop(queue)
            if row in tie:
                _add(tie, tie.pop(row), sums[row])
                for other in sums[row].keys() & sums.keys():
                    heapq.heappush(queue, (order[other], other))
        if tie:
            least = _PIVOT * max(abs(value) * scale[row] for row, value in tie.items())
            fit = [row for row, value in tie.items() if abs(value) * scale[row] >= least]
            pivot = min(fit, key=lambda row: (uses[row], -row))
            divisor = -tie.pop(pivot)
            order[pivot] = len(order)
            sums[pivot] = {row: value / divisor for row, value in tie.items()}
            for row in tie:
                uses[row] += uses[pivot]
    for terms in reversed(sums.values()):
        for row in [row for row in terms if row in sums]:
            _add(terms, terms.pop(row), sums[row])
    return sums


def allowed_motions(
    ties: scipy.sparse.csr_array, free: Bool[np.ndarray, " n"], diagonal: Float[np.ndarray, " n"]
) -> tuple[scipy.sparse.csr_array, Bool[np.ndarray, " n"]]:
    """`T` with `ties @ T = 0` that moves only `free` rows, and the rows that stay as its DOFs.

    The stiffness's `diagonal` makes the coefficients of translations and rotations comparable.
    """
    ties = scipy.sparse.csr_array(ties @ scipy.sparse.diags_array(1.0 * free))
    ties.eliminate_zeros()
    typical = np.median(diagonal[diagonal > 0]) if (diagonal > 0).any() else 1.0
    sums = _eliminate(ties, np.where(diagonal > 0, diagonal, typical) ** -0.5) if ties.nnz else {}
    if sum(len(terms) ** 2 for terms in sums.values()) > _FILL:
        raise InputError(
            f"A constraint ties {max(map(len, sums.values())):,} DOFs together, which would fill "
            "the matrices. Export the model without it, or hold a few DOFs in its place."
        )
    kept = free.copy()
    kept[list(sums)] = False
    own, places = np.flatnonzero(kept), np.cumsum(kept) - 1
    terms = [(row, *term) for row, others in sums.items() for term in others.items()]
    rows, columns, values = np.concatenate(
        [np.stack([own, own, np.ones(len(own))], axis=1), np.reshape(terms, (-1, 3))]
    ).T
    entries = values, (rows.astype(np.int32), places[columns.astype(int)].astype(np.int32))
    return scipy.sparse.csr_array(entries, shape=(len(free), len(own))), kept
