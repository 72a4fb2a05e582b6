"""A square matrix that multiplies, adds and solves by itself, whether it is dense or sparse."""

import abc
from typing import ClassVar, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental.sparse import BCOO
from jax.scipy.sparse.linalg import gmres
from jaxtyping import Array, ArrayLike, Bool, Float, Int
from scipy.sparse.linalg import splu

from ssmjax.numerics.arrays import after, nan_unless, probe
from ssmjax.numerics.banded import Band, band_of, factorise_band, leave_to_host
from ssmjax.numerics.cholesky import factorise, solves_on_device
from ssmjax.numerics.kernels import brief_kernel, full_precision
from ssmjax.numerics.memory import chunk_scale
from ssmjax.numerics.tracing import concrete, on_device

# A matrix as users see it in a `System`, and the same for NumPy and SciPy.
Matrix: TypeAlias = Float[Array, "n n"] | BCOO
HostMatrix: TypeAlias = Float[np.ndarray, "n n"] | scipy.sparse.csr_array
Columns = Float[Array, "n *k"]
# A sparse product takes at least this many terms at once, so that a small one has no loop.
_CHUNK_TERMS = 2**16
# Beyond this part of the largest entry, an asymmetry is more than the rounding of a sum.
_ASYMMETRY = 1e-13
# A solution with a matrix that is not symmetric is iterated to this error, and must reach its root.
_ITERATED = 1e-12


class Operator(eqx.Module):
    """What the algorithms need of a mass, a stiffness or a damping matrix. See `operator`."""

    matrix: eqx.AbstractVar[Matrix]
    is_sparse: ClassVar[bool]

    @property
    def size(self) -> int:
        return self.matrix.shape[-1]

    @property
    def dtype(self) -> np.dtype:
        return self.matrix.dtype

    @property
    def band(self) -> Band | None:
        """The one that it was given, in which the device's solver can factorise it."""
        return None

    @property
    def T(self) -> "Operator":
        return operator(self.matrix.T, self.band)

    @abc.abstractmethod
    def __matmul__(self, columns: Columns) -> Columns: ...

    def __add__(self, other: "Operator") -> "Operator":
        return self.combined(other, *np.ones(2, self.dtype))

    def combined(self, other: "Operator", own: ArrayLike, others: ArrayLike) -> "Operator":
        """`own * self + others * other`, which is sparse if both are."""
        return Dense(_dense_sum(self, other, own, others))

    @abc.abstractmethod
    def dense(self) -> Float[Array, "n n"]: ...

    @abc.abstractmethod
    def entries(self) -> tuple[Float[Array, " entries"], Int[Array, "entries 2"]]:
        """The stored values, and the row and the column of each."""

    @abc.abstractmethod
    def diagonal(self) -> Float[Array, " n"]: ...

    @abc.abstractmethod
    def row_sizes(self) -> Float[Array, " n"]:
        """The sum of the absolute values in each row."""

    @abc.abstractmethod
    def on_host(self) -> HostMatrix | None:
        """The matrix for NumPy or SciPy, or None under `jit` and `vmap`."""

    def places(self) -> scipy.sparse.csr_array | None:
        """Where a sparse one has entries, with the diagonal. None if dense, or if not known."""
        return None

    @abc.abstractmethod
    def solve(self, loads: Columns) -> tuple[Columns, Bool[Array, ""]]:
        """The solution, with no derivative, and whether the matrix is positive definite."""


class Dense(Operator):
    matrix: Float[Array, "n n"]
    is_sparse: ClassVar[bool] = False

    def entries(self) -> tuple[Float[Array, " entries"], Int[Array, "entries 2"]]:
        return self.matrix.ravel(), jnp.indices(self.matrix.shape).reshape(2, -1).T

    def __matmul__(self, columns: Columns) -> Columns:
        return self.matrix @ columns

    def dense(self) -> Float[Array, "n n"]:
        return self.matrix

    def diagonal(self) -> Float[Array, " n"]:
        return self.matrix.diagonal()

    def row_sizes(self) -> Float[Array, " n"]:
        return jnp.abs(self.matrix).sum(axis=1)

    def on_host(self) -> np.ndarray | None:
        return concrete(self.matrix)

    def solve(self, loads: Columns) -> tuple[Columns, Bool[Array, ""]]:
        solution = jnp.linalg.solve(self.matrix, loads)
        return solution, jnp.isfinite(jnp.linalg.cholesky(after(solution, self.matrix))).all()


class Sparse(Operator):
    """Repeated entries add up, and those with an index out of range are padding.

    Attributes:
        given_band: The device's solver needs one where the indices are traced. A sum keeps its
            first term's, so it must have room for the others.
    """

    matrix: BCOO
    given_band: Band | None = None
    is_sparse: ClassVar[bool] = True

    @property
    def band(self) -> Band | None:
        return self.given_band

    def entries(self) -> tuple[Float[Array, " entries"], Int[Array, "entries 2"]]:
        return self.matrix.data, self.matrix.indices

    def _by_row(self, terms: Float[Array, " entries"]) -> Float[Array, " n"]:
        return jnp.zeros(self.size, terms.dtype).at[self.matrix.indices[:, 0]].add(terms)

    def __matmul__(self, columns: Columns) -> Columns:
        data, indices = self.matrix.data, self.matrix.indices
        columns = jnp.asarray(columns)
        if columns.ndim == 1:
            return self._by_row(data * columns[indices[:, 1]])

        # All the terms at once would take memory for every entry times every column.
        @jax.checkpoint
        def add(total: Array, chunk: tuple[Array, Array]) -> tuple[Array, None]:
            values, places = chunk
            return total.at[places[:, 0]].add(values[:, None] * columns[places[:, 1]]), None

        length = max(self.size, _CHUNK_TERMS * chunk_scale() // max(columns.shape[1], 1))
        count = max(len(data) // length, 1)
        spare = (0, -len(data) % count)
        values = jnp.pad(data, spare).reshape(count, -1)
        places = jnp.pad(indices, (spare, (0, 0)), constant_values=self.size)
        total = jnp.zeros(columns.shape, jnp.result_type(data, columns))
        return jax.lax.scan(add, total, (values, places.reshape(*values.shape, 2)))[0]

    def combined(self, other: Operator, own: ArrayLike, others: ArrayLike) -> Operator:
        if not isinstance(other, Sparse):
            return super().combined(other, own, others)
        # Indices that are known stay so under `jit`, so they are joined on the host.
        first, second = self.matrix.indices, other.matrix.indices
        known, other_known = concrete(first), concrete(second)
        if known is None or other_known is None:
            alike = first is second
            indices = first if alike else jnp.concatenate([first, second])
        else:
            alike = np.array_equal(known, other_known)
            indices = first if alike else on_device(np.concatenate([known, other_known]))
        data = _sparse_sum(self.matrix.data, other.matrix.data, own, others, alike)
        return Sparse(BCOO((data, indices), shape=self.matrix.shape), self.band)

    def dense(self) -> Float[Array, "n n"]:
        return self.matrix.todense()

    def diagonal(self) -> Float[Array, " n"]:
        rows, columns = self.matrix.indices.T
        return self._by_row(jnp.where(rows == columns, self.matrix.data, 0))

    def row_sizes(self) -> Float[Array, " n"]:
        return self._by_row(jnp.abs(self.matrix.data))

    def _scipy(self, data: np.ndarray, indices: np.ndarray) -> scipy.sparse.csr_array:
        rows, columns = indices.T
        stored = (data != 0) & (np.maximum(rows, columns) < self.size)
        entries = data[stored], (rows[stored], columns[stored])
        return scipy.sparse.csr_array(entries, shape=self.matrix.shape)

    def on_host(self) -> scipy.sparse.csr_array | None:
        data, indices = concrete(self.matrix.data), concrete(self.matrix.indices)
        return None if data is None or indices is None else self._scipy(data, indices)

    def places(self) -> scipy.sparse.csr_array | None:
        if (indices := concrete(self.matrix.indices)) is None:
            return None
        stored = self._scipy(np.ones(len(indices), bool), indices)
        return stored + scipy.sparse.eye_array(self.size, dtype=bool)

    def solve(self, loads: Columns) -> tuple[Columns, Bool[Array, ""]]:
        if self.band is not None:
            return _solve_on_device(self, self.band, loads)
        like = jax.ShapeDtypeStruct(loads.shape, loads.dtype), jax.ShapeDtypeStruct((), bool)
        return jax.pure_callback(_solve_on_host, like, self, loads, vmap_method="sequential")


def operator(matrix: Matrix, band: Band | None = None) -> Operator:
    """The operator of a matrix. It copies nothing, so it may be made wherever it is needed."""
    return Sparse(matrix, band) if isinstance(matrix, BCOO) else Dense(matrix)


def shared_band(stiffness: Operator, *others: Operator) -> Band | None:
    """One for any sum of these, if all are sparse and the device's solver is wanted.

    Where their indices are not known it is the stiffness's own.
    """
    matrices = stiffness, *others
    if not (all(m.is_sparse for m in matrices) and stiffness.dtype == float and solves_on_device()):
        return None
    places = [known for m in matrices if (known := concrete(m.entries()[1])) is not None]
    return band_of(stiffness.size, places) if len(places) == len(matrices) else stiffness.band


def device_band(stiffness: Operator, *others: Operator) -> Band | None:
    """The band in which the device is to factorise a sum of these, or None for the host to."""
    if stiffness.dtype != float or not solves_on_device():
        return None
    are_sparse = all(matrix.is_sparse for matrix in (stiffness, *others))
    band = shared_band(stiffness, *others) if are_sparse else Band.whole(stiffness.size)
    if band is None:
        leave_to_host("the matrices' indices are traced: build the `System` outside `jit`")
    return band if band is not None and band.fits() else None


@brief_kernel
def _dense_sum(first: Operator, second: Operator, a: ArrayLike, b: ArrayLike) -> Array:
    return a * first.dense() + b * second.dense()


@brief_kernel
def _sparse_sum(first: Array, second: Array, a: ArrayLike, b: ArrayLike, alike: bool) -> Array:
    return a * first + b * second if alike else jnp.concatenate([a * first, b * second])


@full_precision
def _solve_on_device(sparse: Sparse, band: Band, given: Columns) -> tuple[Columns, Bool[Array, ""]]:
    """By the factors of the symmetric part, and by GMRES from those if it has another."""
    factors, loads = factorise_band(band, *sparse.entries(), True), given.reshape(len(given), -1)

    def iterated(start: Float[Array, " n"]) -> Float[Array, " n"]:
        def nearly_identity(x: Array) -> Array:
            return factors.solve(sparse @ x[:, None])[:, 0]

        # The solver's thresholds are absolute.
        scale = jnp.where(start.any(), abs(start).max(), 1)
        found = gmres(nearly_identity, start / scale, tol=_ITERATED, maxiter=10)[0]
        error = abs(nearly_identity(found) - start / scale).max()
        return nan_unless(error <= _ITERATED**0.5, scale * found)

    motion, found = probe(sparse.size, sparse.dtype), factors.solve(loads)
    skew = abs(sparse @ motion - sparse.T @ motion) > _ASYMMETRY * sparse.row_sizes()
    found = jax.lax.cond(skew.any(), lambda: jax.lax.map(iterated, found.T).T, lambda: found)
    return found.reshape(given.shape), factors.is_definite


def _solve_on_host(sparse: Sparse, given: Columns) -> tuple[np.ndarray, np.ndarray]:
    """By Cholesky factors, or by LU factors if the matrix is indefinite or not symmetric."""
    matrix, loads = scipy.sparse.csc_array(sparse.on_host()), np.asarray(given)
    failed = np.full_like(loads, np.nan), np.array(False)
    if not (np.isfinite(matrix.data).all() and np.isfinite(loads).all()):
        return failed
    solve = factorise(((matrix + matrix.T) / 2).tocsr())
    definite = solve is not None
    if solve is None or abs(matrix - matrix.T).max() > _ASYMMETRY * abs(matrix).max():
        try:
            solve = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=1e-3).solve
        except RuntimeError:  # It is exactly singular.
            return failed
    return solve(loads).astype(loads.dtype), np.array(definite)
