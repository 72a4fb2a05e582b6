"""Ritz vectors: block Lanczos on `K^-1 M`, from the static responses to some loads."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ssmjax.numerics.pencil import Complement, Pencil

Block = Float[np.ndarray, "n b"]
Rows = Float[np.ndarray, "b n"]

# A Ritz vector counts as an eigenmode once one more step would change it by less than this.
CONVERGED = 1e-5
# A vector is dropped if no more than this part of it is new.
_DEPENDENT = 1e-10
_NO_MASS = 1e-10


class Ritz(NamedTuple):
    """Approximate eigenpairs, ascending. The vectors are M-orthonormal, and diagonalise `K`."""

    eigenvalues: Any
    vectors: Any  # As columns: of DOFs, or of weights on the Lanczos vectors.
    residuals: Any


def _each(matrix: Any, rows: Rows) -> Rows:
    """The matrix on each row. For a few, SciPy is faster with one at a time."""
    if len(rows) > 4:
        return np.ascontiguousarray((matrix @ rows.T).T)
    return np.array([matrix @ row for row in rows]).reshape(rows.shape)


class Krylov:
    """The span of `K^-1 F, (K^-1 M) K^-1 F, ...`, kept M-orthogonal to the known shapes.

    Its vectors are orthonormal in the pencil's metric, so that massless motions count too.

    Attributes:
        size: How many vectors the Ritz pairs are drawn from. Those after them are the next block.
    """

    def __init__(self, pencil: Pencil, known: Float[np.ndarray, "n k"], loads: Block):
        self.pencil, self.rest = pencil, Complement(pencil, pencil.without_strays(known))
        self.size, self.room = 0, pencil.size - known.shape[1]
        self.rows = np.zeros((0, pencil.size))
        self.stiffness, self.images = np.zeros((0, 0)), np.zeros((0, 0))
        self.start(loads)

    @property
    def waiting(self) -> int:
        """The width of the next block. At zero the span holds every mode that the loads drive."""
        return len(self.stiffness) - self.size

    @property
    def vectors(self) -> Float[np.ndarray, "all n"]:
        return self.rows[: len(self.stiffness)]

    def start(self, loads: Block) -> None:
        loads = loads[:, loads.any(axis=0)]
        if loads.size:
            self.include(self.rest.solve(loads / np.abs(loads).max(axis=0)))

    def _beside_known(self, rows: Rows) -> Rows:
        return rows - (rows @ self.rest.mass_shapes) @ self.rest.shapes.T

    def _orthonormal(self, rows: Rows, floors: Float[np.ndarray, " b"]) -> tuple[Rows, Rows]:
        """Gram-Schmidt among the rows, without those below their floor, and the metric on them."""
        metric, (kept, duals) = self.pencil.metric, np.empty((2, *rows.shape))
        found, room = 0, self.room - len(self.stiffness)
        for vector, dual, floor in zip(rows, _each(metric, rows), floors, strict=True):
            before = vector @ dual
            for _ in range(2):
                weights = duals[:found] @ vector
                vector, dual = vector - weights @ kept[:found], dual - weights @ duals[:found]
            if vector @ dual < 1e-4 * before:  # Cancellation has spoilt the product.
                dual = metric @ vector
            square = vector @ dual
            if square > floor and found < room:
                kept[found], duals[found] = vector / np.sqrt(square), dual / np.sqrt(square)
                found += 1
        return kept[:found], duals[:found]

    def _append(self, rows: Rows, duals: Rows) -> None:
        # Cancellation has magnified what rounding left of the earlier vectors.
        weights = duals @ self.vectors.T
        rows = self._beside_known(rows - weights @ self.vectors)
        squares, turn = np.linalg.eigh(rows @ duals.T)
        rows = (turn[:, squares > 0.25] / np.sqrt(squares[squares > 0.25])).T @ rows
        count, total = len(self.stiffness), len(self.stiffness) + len(rows)
        if total > len(self.rows):
            longer = np.empty((2 * total, self.pencil.size))
            longer[:count] = self.vectors
            self.rows = longer
        self.rows[count:total] = rows
        self.stiffness = np.pad(self.stiffness, (0, total - count))
        self.images = np.pad(self.images, (0, total - count))
        self.stiffness[:, count:] = self.vectors @ _each(self.pencil.stiffness, rows).T

    def include(self, block: Block) -> Float[np.ndarray, "all b"]:
        """Add these motions to the next block, and return them as weights on the vectors."""
        rows = np.ascontiguousarray(block.T)
        duals = _each(self.pencil.metric, rows)
        floors = _DEPENDENT**2 * np.einsum("bn,bn->b", rows, duals)
        weights = duals @ self.vectors.T
        new = self._orthonormal(self._beside_known(rows - weights @ self.vectors), floors)
        if len(new[0]):
            self._append(*new)
        return np.vstack([weights.T, self.vectors[weights.shape[1] :] @ duals.T])

    def grow(self, size: int) -> None:
        """Step on to `size` vectors, or until there is nothing new."""
        while self.size < size and self.waiting:
            block = slice(self.size, min(size, self.size + self.waiting))
            inertia = _each(self.pencil.mass, self.vectors[block])
            # What is left of a massless vector's inertia is rounding, and leads nowhere.
            inertia[np.einsum("bn,bn->b", self.vectors[block], inertia) < _NO_MASS] = 0
            weights = self.include(self.rest.solve(inertia.T))
            self.images[:, block], self.size = weights, block.stop

    def pairs(self) -> Ritz:
        """The Ritz pairs, with each vector as weights on the first `size` of `vectors`."""
        size, pencil = self.size, self.pencil
        if not size:
            return Ritz(np.zeros(0), np.zeros((0, 0)), np.zeros(0))
        upper = np.triu(self.stiffness[:size, :size])  # Only this triangle is filled.
        stiffness = upper + np.triu(upper, 1).T
        values, weights = pencil.diagonalise(np.eye(size) - stiffness / pencil.crossover, stiffness)
        residuals = self.images[:, :size] @ weights * (values + pencil.shift)
        residuals[:size] -= weights
        sizes = np.linalg.norm(residuals, axis=0) / np.linalg.norm(weights, axis=0)
        return Ritz(values, weights, np.where(values == pencil.massless_eigenvalue, 0, sizes))

    def ritz(self) -> Ritz:
        """The Ritz pairs, with the vectors on the system's DOFs."""
        pairs = self.pairs()
        return pairs._replace(vectors=self.vectors[: self.size].T @ pairs.vectors)
