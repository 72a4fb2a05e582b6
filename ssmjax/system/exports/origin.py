"""How a system's DOFs relate to the rows of the files that it was read from."""

import dataclasses
import functools
import hashlib

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Float, Int

from ssmjax.errors import InputError
from ssmjax.numerics import RealLike

_LISTED = 6


def name_rows(rows: Int[np.ndarray, " k"], labels: Int[np.ndarray, "n 2"] | None) -> str:
    """The first few rows, as a message shows them."""
    shown = rows[:_LISTED]
    more = f" and {len(rows) - _LISTED:,} more" if len(rows) > _LISTED else ""
    if labels is not None:
        return "; ".join("node {}, direction {}".format(*labels[row]) for row in shown) + more
    return f"{'row' if len(rows) == 1 else 'rows'} {', '.join(map(str, shown))}{more} (from 0)"


def _product(matrix: scipy.sparse.coo_array, vectors: RealLike, columns: str) -> Array:
    """The matrix times each vector along the last axis. An error names what its `columns` are."""
    vectors = jnp.asarray(vectors)
    if vectors.shape[-1:] != matrix.shape[1:]:
        raise InputError(
            f"The array has shape {vectors.shape}. Give its last axis {matrix.shape[1]} entries, "
            f"one for each of {columns}."
        )
    factors = jnp.asarray(matrix.data, jnp.result_type(vectors, float))
    terms = vectors[..., matrix.col] * jnp.expand_dims(factors, range(vectors.ndim - 1))
    total = jnp.zeros((*vectors.shape[:-1], matrix.shape[0]), terms.dtype)
    return total.at[..., matrix.row].add(terms)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Origin:
    """What a reader removed and why, and the way back to the file's rows. Rows count from 0.

    Attributes:
        motions: A SciPy sparse array `T`, for which `T q` is the displacement of the file's rows.
        rows: The file's row for each of the system's DOFs.
        removed: The file's other rows, by the reason for their removal.
        labels: `(node, direction)` for each of the file's rows, or None.
        digits: The significant digits that the stiffness seems to be rounded to, or None.
        notes: What else the reader decided.
    """

    motions: scipy.sparse.csr_array
    rows: Int[np.ndarray, " n"]
    removed: dict[str, Int[np.ndarray, " k"]]
    labels: Int[np.ndarray, "listed 2"] | None = None
    digits: int | None = None
    notes: tuple[str, ...] = ()

    @property
    def message(self) -> str:
        """A sentence for each decision. It is empty if the files were taken as they are."""
        removals = [
            f"Removed {name_rows(rows, self.labels)}: {reason}."
            for reason, rows in self.removed.items()
        ]
        return " ".join([*removals, *self.notes])

    def expand(self, q: RealLike) -> Float[Array, "*batch listed"]:
        """`T q`: displacements on the file's rows. Those of supports and multipliers are zero."""
        return _product(self.motions.tocoo(), q, "the system's DOFs")

    def restrict(self, load: RealLike) -> Float[Array, "*batch n"]:
        """`T' f`: a load, or a probe, that is given on the file's rows, on the system's DOFs."""
        return _product(self.motions.T.tocoo(), load, "the file's rows")

    # A `System` holds this as static data, which JAX compares on every call.
    @functools.cached_property
    def _digest(self) -> bytes:
        digest = hashlib.sha256(repr((self.motions.shape, self.digits, self.message)).encode())
        arrays = self.motions.indptr, self.motions.indices, self.motions.data, self.labels
        for array in (*arrays, self.rows, *self.removed.values()):
            digest.update(b"" if array is None else np.ascontiguousarray(array, float).tobytes())
        return digest.digest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Origin) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    def __repr__(self) -> str:
        about = f"{len(self.rows)} of {self.motions.shape[0]} rows. {self.message}"
        return f"Origin({about.strip()})"
