"""The matrix of a linear map that is known by its products: dense, or sparse by colouring."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental.sparse import BCOO
from jaxtyping import Array, Float, Int

from ssmjax.numerics.operators import Dense, Operator, Sparse
from ssmjax.numerics.tracing import AnyArray

Product = Callable[[np.ndarray], AnyArray]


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
) -> Operator:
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
        return Dense(sums.T)
    values = sums[jnp.asarray(colours)[pattern.indices[:, 1]], pattern.indices[:, 0]]
    return Sparse(BCOO((values, jnp.asarray(pattern.indices)), shape=(size, size)))
