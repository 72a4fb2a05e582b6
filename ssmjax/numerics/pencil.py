"""A large system's `M` and `K`, as the sparse algorithms see them whichever solver is in use."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Int, PyTree

from ssmjax.numerics.arrays import probes
from ssmjax.numerics.spectrum import massless_eigenvalue
from ssmjax.numerics.tracing import refuse_derivative

Shapes = Float[Array, "n k"]
Small = Float[Array, "k k"]
# The motions under columns of loads, by the factors of `K + shift M`.
Solve: TypeAlias = Callable[[Shapes], Shapes]

EPS = float(np.finfo(float).eps)
# A motion counts as massless if its own mass is under this part of the one made up for it.
MASSLESS = 1e-2


class Product(Protocol):
    def __matmul__(self, columns: Shapes, /) -> Shapes: ...


def dots(first: Shapes, second: Shapes) -> Float[Array, " k"]:
    return (first * second).sum(axis=0)


class Scales(NamedTuple):
    """What the solver found out about the matrices.

    Attributes:
        mass, stiffness: The diagonals.
        typical: The median of their ratio.
        shift: It lifts rigid-body modes above rounding. NaN if no shift makes `K` definite.
        parts: A number for each DOF, equal for those that the matrices may connect.
    """

    mass: Float[Array, " n"]
    stiffness: Float[Array, " n"]
    typical: Float[Array, ""]
    shift: Float[Array, ""]
    parts: Int[Array, " n"]


class Pencil(eqx.Module):
    """The symmetric parts of `M` and `K`. Its methods are for use inside kernels.

    Attributes:
        entries: `K` again, as a matrix whose leaves are its entries and their indices.
    """

    mass: Product
    stiffness: Product
    entries: PyTree
    scales: Scales

    @property
    def size(self) -> int:
        return len(self.scales.mass)

    @property
    def crossover(self) -> Float[Array, ""]:
        return 1e3 * self.scales.typical

    @property
    def massless_eigenvalue(self) -> Float[Array, ""]:
        return massless_eigenvalue(self.scales.typical)

    def metric(self, shapes: Shapes) -> Shapes:
        """`(M + K / crossover) shapes`.

        The modes are orthogonal in it as in `M`, and the low ones have the same length, but it also
        sees massless motions.
        """
        return self.mass @ shapes + (self.stiffness @ shapes) / self.crossover

    @property
    def weights(self) -> Float[Array, "n 1"]:
        """The metric's diagonal."""
        return (self.scales.mass + self.scales.stiffness / self.crossover)[:, None]

    def random_loads(self, seed: Int[Array, ""] | int, count: int) -> Shapes:
        """Each drives all the modes about alike."""
        return jnp.sqrt(self.weights) * probes(self.size, count, float, seed)

    def cancelled(self, shapes: Shapes) -> Float[Array, " k"]:
        """`|u|' |K| |u|` for each shape."""
        return dots(abs(shapes), jax.tree.map(abs, self.entries) @ abs(shapes))

    def diagonalise(
        self, mass: Small, stiffness: Small, used: Bool[Array, " k"]
    ) -> tuple[Float[Array, " k"], Small]:
        """The rising eigenvalues and unit-mass eigenvectors of the two matrices on some span.

        As many as are not `used` come last, as massless ones with weights of zero.
        """
        shift, highest = self.scales.shift, self.massless_eigenvalue
        own = abs(stiffness.diagonal())
        own = own / abs(mass.diagonal() + own / self.crossover) + shift
        low, high = own.min(where=used, initial=np.inf), own.max(where=used, initial=0)
        # A shift to the middle shares the rounding between the two ends.
        middle = jnp.maximum(jnp.sqrt(jnp.maximum(low, 1e-6 * high) * high), 2 * shift)
        inside, identity = used[:, None] & used[None], jnp.eye(len(used))
        factor = jnp.linalg.cholesky(jnp.where(inside, stiffness + middle * mass, identity))
        root = solve_triangular(factor, identity, lower=True)
        inverses, weights = padded_eigh(root @ jnp.where(inside, mass, 0) @ root.T, used)
        massless = inverses * highest < MASSLESS
        weights = root.T @ weights / jnp.sqrt(jnp.where(massless, 1 / highest, inverses))[None]
        values = jnp.where(massless, highest, dots(weights, stiffness @ weights))
        order = jnp.argsort(jnp.where(jnp.arange(len(used)) < used.sum(), values, np.inf))
        return values[order], weights[:, order]

    def without_strays(self, modes: Shapes) -> Shapes:
        """Clear each mode's noise from the parts that it does not move.

        Bending and stretching of a flat plate are two parts. Exact zeros keep the many bending
        modes, which its quadratic forces do not drive, out of its Ritz vectors.
        """
        parts = self.scales.parts
        squares = jax.ops.segment_sum(self.weights * modes**2, parts, self.size)
        return jnp.where(squares[parts] < 1e-20 * squares.sum(axis=0, keepdims=True), 0, modes)


def padded_eigh(matrix: Small, used: Bool[Array, " k"]) -> tuple[Float[Array, " k"], Small]:
    """The falling eigenpairs of the `used` part of a semi-definite matrix, and then zeros."""
    inside = jnp.where(used[:, None] & used[None], matrix, 0)
    # The padding's eigenvalue lies beyond any of the rest, even if those are rounding of any sign.
    size = 2 * abs(inside).sum(axis=0).max()
    values, vectors = jnp.linalg.eigh(jnp.diag(~used * jnp.where(size > 0, size, 1)) - inside)
    is_real = jnp.arange(len(used)) < used.sum()
    return jnp.where(is_real, -values, 0), jnp.where(used[:, None] & is_real[None], vectors, 0)


class Complement(NamedTuple):
    """What is M-orthogonal to some M-orthonormal shapes. A shape of zeros counts for nothing."""

    shapes: Shapes
    mass_shapes: Shapes

    @staticmethod
    def of(pencil: Pencil, shapes: Shapes) -> "Complement":
        inertia, elastic = pencil.mass @ shapes, pencil.stiffness @ shapes
        energies = dots(shapes, elastic)
        is_made_up = (dots(shapes, inertia) < 2 * MASSLESS) & (energies > 0)
        return Complement(shapes, jnp.where(is_made_up[None], elastic / energies[None], inertia))

    def motion(self, vectors: Shapes) -> Shapes:
        return vectors - self.shapes @ (self.mass_shapes.T @ vectors)

    def load(self, vectors: Shapes) -> Shapes:
        """The part of a load that does no work on the shapes."""
        return vectors - self.mass_shapes @ (self.shapes.T @ vectors)


@jax.custom_jvp
def first_order(value: jax.Array) -> jax.Array:
    """The same value, which refuses to be differentiated twice."""
    return value


@first_order.defjvp
def _first_order_jvp(primals: tuple, tangents: tuple) -> tuple:
    message = (
        "The sparse path gives first derivatives only. Take differences of the gradient, or pass "
        "`sparse=False`."
    )
    return refuse_derivative(message, primals[0]), tangents[0]
