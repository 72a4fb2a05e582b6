"""The matrix of a linear map that is known by its products: dense, or sparse by colouring."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental.sparse import BCOO
from jaxtyping import Array, Float, Int

from ssmjax.numerics.operators import Matrix, dense
from ssmjax.numerics.tracing import concrete, kernel, on_device

Product = Callable[[np.ndarray], Any]


class Pattern(NamedTuple):
    """Where a sparse matrix may have entries. Columns of one colour share no row."""

    indices: Int[np.ndarray, "entries 2"]
    colours: Int[np.ndarray, " n"]
    colour_count: int

    @property
    def structure(self) -> scipy.sparse.csr_array:
        entries = np.ones(len(self.indices), bool), tuple(self.indices.T)
        return scipy.sparse.csr_array(entries, shape=(len(self.colours),) * 2)

    def on_host(self, product: Product) -> scipy.sparse.csr_array:
        """The matrix, by one product for each colour."""
        (rows, columns), size = self.indices.T, len(self.colours)
        sums = np.stack([product(1.0 * (self.colours == k)) for k in range(self.colour_count)])
        values = sums[self.colours[columns], rows]
        return scipy.sparse.csr_array((values, (rows, columns)), shape=(size, size))


def places(matrix: BCOO) -> scipy.sparse.csr_array | None:
    """Ones on the diagonal and wherever it stores an entry, or None if that is not known."""
    if (indices := concrete(matrix.indices)) is None:
        return None
    rows, columns = indices[(indices < matrix.shape[0]).all(axis=1)].T
    stored = scipy.sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), matrix.shape)
    return stored + scipy.sparse.eye_array(matrix.shape[0], dtype=bool)


def coloured(structure: scipy.sparse.csr_array) -> Pattern:
    """Give each column the first colour that none of its rows has yet."""
    by_column, size = scipy.sparse.csc_array(structure), structure.shape[0]
    colours, taken = np.full(size, -1, np.int32), np.zeros((size, 8), bool)
    for column in np.flatnonzero(np.diff(by_column.indptr)):
        rows = by_column.indices[by_column.indptr[column] : by_column.indptr[column + 1]]
        colours[column] = colour = taken[rows].any(axis=0).argmin()
        taken[rows, colour] = True
        if colour == taken.shape[1] - 1:
            taken = np.hstack([taken, np.zeros_like(taken)])
    indices = np.stack(by_column.nonzero(), 1).astype(np.int32)
    return Pattern(indices, colours, int(colours.max(initial=0)) + 1)


def find_pattern(
    product: Product, guess: scipy.sparse.csr_array, tolerance: float = 1e-10
) -> Pattern:
    """`guess`, and the entries of any row that it fails to reproduce, found by bisection."""
    size = guess.shape[0]
    weights = np.random.default_rng(0).uniform(1, 2, size)
    pattern, whole = coloured(guess), np.asarray(product(weights))
    matrix = pattern.on_host(product)
    scale = abs(matrix) @ weights + np.abs(whole)
    wrong = np.flatnonzero(np.abs(matrix @ weights - whole) > tolerance * scale)
    if not wrong.size:
        return pattern
    found, spans = [pattern.indices], [(0, size)]
    while spans:
        start, end = spans.pop()
        part = np.pad(weights[start:end], (start, size - end))
        rows = wrong[np.asarray(product(part))[wrong] != 0]
        if end - start == 1:
            found.append(np.stack([rows, np.full_like(rows, start)], 1))
        elif rows.size:
            spans += [(start, (start + end) // 2), ((start + end) // 2, end)]
    rows, columns = np.concatenate(found).T
    return coloured(scipy.sparse.csr_array((np.ones(len(rows)), (rows, columns)), guess.shape))


def matrix_of(
    product: Callable[[Float[Array, " n"]], Float[Array, " n"]],
    like: Float[Array, " n"],
    pattern: Pattern | None,
) -> Matrix:
    """The matrix of a JAX function that is linear. It is dense if there is no pattern."""
    size = len(like)
    colours, count = (np.arange(size), size) if pattern is None else pattern[1:]

    def column(colour: Array) -> Array:
        return product((colours == colour).astype(like.dtype))

    if count * size <= 2**16:
        sums = jax.vmap(column)(jnp.arange(count))
    else:
        sums = jax.lax.map(jax.checkpoint(column), jnp.arange(count))
    if pattern is None:
        return sums.T
    values = sums[jnp.asarray(colours)[pattern.indices[:, 1]], pattern.indices[:, 0]]
    return BCOO((values, jnp.asarray(pattern.indices)), shape=(size, size))


@kernel
def _sum(first: Matrix, second: Matrix, a: Array, b: Array, alike: bool) -> Array:
    if not (isinstance(first, BCOO) and isinstance(second, BCOO)):
        return a * dense(first) + b * dense(second)
    parts = [a * first.data, b * second.data]
    return parts[0] + parts[1] if alike else jnp.concatenate(parts)


def weighted_sum(first: Matrix, second: Matrix, a: Any = 1, b: Any = 1) -> Matrix:
    """`a * first + b * second`, sparse if both are. Indices that are known stay so under `jit`."""
    a, b = (np.asarray(x, first.dtype) if isinstance(x, int) else x for x in (a, b))
    if not (isinstance(first, BCOO) and isinstance(second, BCOO)):
        return _sum(first, second, a, b, False)
    indices, others = concrete(first.indices), concrete(second.indices)
    if indices is None or others is None:
        alike = first.indices is second.indices
        joined = first.indices if alike else jnp.concatenate([first.indices, second.indices])
    else:
        alike = np.array_equal(indices, others)
        joined = first.indices if alike else on_device(np.concatenate([indices, others]))
    return BCOO((_sum(first, second, a, b, alike), joined), shape=first.shape)
