"""The sparse factorisation that serves a large system, and the way to it from JAX."""

import dataclasses
import hashlib
import threading
import weakref
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse
from jaxtyping import Float, PyTree

from ssmjax.errors import InputError
from ssmjax.numerics.cholesky import Solve, Vectors, connected_parts, factorise
from ssmjax.numerics.diagnosis import INDEFINITE
from ssmjax.numerics.matrices import require_mass, require_symmetric
from ssmjax.numerics.memory import memory_limit
from ssmjax.numerics.operators import Operator
from ssmjax.numerics.spectrum import diagonal_ratios, massless_eigenvalue, typical
from ssmjax.numerics.tracing import detach, is_eager, refuse_derivative

Shapes = Float[np.ndarray, "n k"]
Small = Float[np.ndarray, "k k"]

EPS = float(np.finfo(float).eps)
# As parts of a typical K_ii / M_ii. The first lifts rigid-body modes above rounding in float64,
# and the others above that of a file with few digits.
_SHIFTS = (1e-13, 1e-10, 1e-7, 1e-4)
# A motion counts as massless if its own mass is under this part of the one made up for it.
MASSLESS = 1e-2


def _symmetric(matrix: Operator) -> scipy.sparse.csr_array:
    known = scipy.sparse.csr_array(matrix.on_host(), dtype=float)
    if not np.isfinite(known.data).all():
        raise InputError("A matrix holds NaN or infinity. Check the parameters of the model.")
    return (known + known.T) / 2


def _dot(first: Shapes, second: Shapes) -> Float[np.ndarray, " k"]:
    return np.einsum("nk,nk->k", first, second)


class Pencil:
    """`M` and `K` on the host, with a solver for `K + shift M`.

    Attributes:
        solve: Takes one load, or columns of them, which cost less each.
        metric: `M + K / crossover`. The modes are orthogonal in it as in `M`, and the low ones
            have the same length, but it also sees massless motions.
        parts: A number for each DOF, equal for those that the matrices connect.
        eigenvalues, modes: The lowest eigenpairs, as far as they have been verified.
    """

    def __init__(self, mass: Operator, stiffness: Operator):
        self.mass, self.stiffness = _symmetric(mass), _symmetric(stiffness)
        self.size = self.mass.shape[0]
        self.eigenvalues, self.modes = np.zeros(0), np.zeros((self.size, 0))
        self.ratios = diagonal_ratios(self.mass.diagonal(), self.stiffness.diagonal())
        scale = typical(self.ratios)
        self.crossover, self.massless_eigenvalue = 1e3 * scale, massless_eigenvalue(scale)
        for part in _SHIFTS:
            self.shift = part * scale
            shifted = self.stiffness + self.shift * self.mass
            solve = factorise(shifted)
            if solve is not None and self._is_above_rounding(shifted, solve):
                self.solve, self.parts = solve, connected_parts(shifted)
                self.metric = self.mass + self.stiffness / self.crossover
                return
            del solve
        raise InputError(INDEFINITE)

    def _is_above_rounding(self, shifted: scipy.sparse.csr_array, solve: Solve) -> bool:
        """Noise can leave the pivots of a singular matrix positive. Its response gives it away."""
        load = np.random.default_rng(0).normal(size=(self.size, 1))
        motion = solve(load * np.sqrt(shifted.diagonal())[:, None])
        return bool(_dot(motion, shifted @ motion)[0] > EPS * self.cancelled(motion)[0])

    def cancelled(self, shapes: Shapes) -> Float[np.ndarray, " k"]:
        """`|u|' |K| |u|` for each shape."""
        own = self.stiffness
        sizes = scipy.sparse.csr_array((np.abs(own.data), own.indices, own.indptr), own.shape)
        return _dot(np.abs(shapes), sizes @ np.abs(shapes))

    def inertia(self, shapes: Shapes) -> Shapes:
        """`M shapes` for columns of unit mass, also where that mass is made up."""
        inertia = self.mass @ shapes
        massless = _dot(shapes, inertia) < 2 * MASSLESS
        if massless.any():
            elastic = self.stiffness @ shapes[:, massless]
            inertia[:, massless] = elastic / _dot(shapes[:, massless], elastic)
        return inertia

    def diagonalise(self, mass: Small, stiffness: Small) -> tuple[np.ndarray, Small]:
        """The eigenvalues and the unit-mass eigenvectors of the two matrices on some span."""
        own = np.abs(stiffness.diagonal())
        own = own / np.abs(mass.diagonal() + own / self.crossover) + self.shift
        # A shift to the middle shares the rounding between the two ends.
        middle = np.sqrt(max(own.min(), 1e-6 * own.max()) * own.max())
        middle = max(middle, 2 * self.shift)
        inverses, weights = scipy.linalg.eigh(mass, stiffness + middle * mass)
        massless = inverses * self.massless_eigenvalue < MASSLESS
        weights /= np.sqrt(np.where(massless, 1 / self.massless_eigenvalue, inverses))
        values = np.where(massless, self.massless_eigenvalue, _dot(weights, stiffness @ weights))
        order = np.argsort(values, kind="stable")
        return values[order], weights[:, order]

    def without_strays(self, modes: Shapes, share: float = 1e-20) -> Shapes:
        """Clear each mode's noise from the parts that it does not move.

        Bending and stretching of a flat plate are two parts. Exact zeros keep the many bending
        modes, which its quadratic forces do not drive, out of its Ritz vectors.
        """
        if not self.parts.any():
            return modes
        members = np.ones(self.size), (self.parts, np.arange(self.size))
        squares = scipy.sparse.csr_array(members) @ (self.metric.diagonal()[:, None] * modes**2)
        return np.where((squares < share * squares.sum(axis=0))[self.parts], 0, modes)


def rayleigh_ritz(pencil: Pencil, vectors: Shapes) -> tuple[np.ndarray, Small]:
    """The eigenvalues on the span of independent columns, and the mixtures that are its modes.

    They ascend and have unit mass, which for a massless one is made up.
    """
    return pencil.diagonalise(*(vectors.T @ (a @ vectors) for a in (pencil.mass, pencil.stiffness)))


class Complement:
    """What is M-orthogonal to some M-orthonormal shapes."""

    def __init__(self, pencil: Pencil, shapes: Shapes):
        self.pencil, self.shapes, self.mass_shapes = pencil, shapes, pencil.inertia(shapes)

    def motion(self, vectors: Vectors) -> Vectors:
        return vectors - self.shapes @ (self.mass_shapes.T @ vectors)

    def load(self, vectors: Vectors) -> Vectors:
        """The part of a load that does no work on the shapes."""
        return vectors - self.mass_shapes @ (self.shapes.T @ vectors)

    def solve(self, loads: Vectors) -> Vectors:
        return self.motion(self.pencil.solve(self.load(loads)))


@dataclasses.dataclass
class _Kept:
    """A pencil, and the arrays that it was last asked for by. Those are immutable."""

    pencil: Pencil
    arrays: list[weakref.ref]

    @property
    def is_in_use(self) -> bool:
        return bool(self.arrays) and all(array() is not None for array in self.arrays)


# By the content of their matrices, oldest first. Adjoint solves and later calls find them here.
_KEPT: dict[bytes, _Kept] = {}
_LOCK = threading.RLock()
# What a solid's factors take for each entry of its stiffness. Thin parts take less.
_BYTES_PER_ENTRY = 300


def _make_room(stiffness: Operator) -> None:
    """Keep the pencils of the systems that still exist, in up to half of the memory."""
    entries = jax.tree.leaves(stiffness)[0].size
    for key, kept in reversed(list(_KEPT.items())):
        entries += kept.pencil.stiffness.nnz * kept.is_in_use
        if not kept.is_in_use or entries * _BYTES_PER_ENTRY > memory_limit() / 2:
            del _KEPT[key]


def _pencil(mass: Operator, stiffness: Operator, checked: bool) -> Pencil:
    leaves = jax.tree.leaves((mass, stiffness))
    for key in _KEPT:
        if [id(array()) for array in _KEPT[key].arrays] == list(map(id, leaves)):
            return _KEPT[key].pencil
    digest = hashlib.sha256(repr(mass.size).encode())
    for leaf in leaves:
        digest.update(np.ascontiguousarray(leaf).data)
    key = digest.digest()
    if key not in _KEPT:
        _make_room(stiffness)
        if not checked:  # `System` cannot check traced values.
            require_symmetric(mass, "The mass matrix")
            require_symmetric(stiffness, "The stiffness matrix")
            require_mass(mass)
        _KEPT[key] = _Kept(Pencil(mass, stiffness), [])
    if checked:
        _KEPT[key].arrays = [weakref.ref(leaf) for leaf in leaves if isinstance(leaf, jax.Array)]
    return _KEPT[key].pencil


def _failed(like: jax.ShapeDtypeStruct) -> np.ndarray:
    return np.full(like.shape, np.nan if like.dtype.kind == "f" else 0, like.dtype)


def with_pencil(
    function: Callable[..., PyTree],
    like: PyTree,
    mass: Operator,
    stiffness: Operator,
    *arrays: PyTree,
) -> PyTree:
    """`function(pencil, *arrays)` in NumPy on the host, with no derivatives.

    Under `jit` and `vmap` that is a callback, whose results must have the shapes of `like`. An
    `InputError` then turns them into NaN.
    """

    def run(checked: bool, mass: Operator, stiffness: Operator, *arrays: PyTree) -> PyTree:
        with _LOCK:
            return function(_pencil(mass, stiffness, checked), *jax.tree.map(np.asarray, arrays))

    def run_or_fail(*arguments: PyTree) -> PyTree:
        try:
            return run(False, *arguments)
        except InputError:
            return jax.tree.map(_failed, like)

    arguments = detach((mass, stiffness, *arrays))
    if is_eager(arguments):
        return run(True, *arguments)
    return jax.pure_callback(run_or_fail, like, *arguments, vmap_method="sequential")


def doubles(*shape: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, jnp.float64)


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
