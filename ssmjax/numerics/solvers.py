"""The one factorisation of `K + shift M` that serves a large system, on the device or the host.

Where the matrices are known, it is kept from call to call.
"""

import dataclasses
import functools
import hashlib
import threading
import weakref
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental.sparse import BCSR
from jaxtyping import Array, Bool, Float

from ssmjax.errors import InputError
from ssmjax.numerics.arrays import nan_unless, probe
from ssmjax.numerics.banded import Band, Factors, factorise_band
from ssmjax.numerics.cholesky import connected_parts, factorise
from ssmjax.numerics.diagnosis import INDEFINITE
from ssmjax.numerics.kernels import brief_kernel, kernel
from ssmjax.numerics.matrices import require_mass, require_symmetric
from ssmjax.numerics.memory import default_device, memory_limit
from ssmjax.numerics.operators import Operator, device_band
from ssmjax.numerics.pencil import EPS, Pencil, Product, Scales, Shapes, Solve, dots
from ssmjax.numerics.spectrum import diagonal_ratios, typical
from ssmjax.numerics.tracing import detach, on_device

# As parts of a typical K_ii / M_ii. The first lifts rigid-body modes above rounding in float64,
# and the others above that of a file with few digits.
_SHIFTS = np.array([1e-13, 1e-10, 1e-7, 1e-4])


@dataclasses.dataclass
class Solver:
    """The matrices, their factors, and the lowest eigenpairs as far as those are known."""

    pencil: Pencil
    solve: Solve
    modes: tuple[Float[Array, " k"], Shapes] | None = None


def _is_above_rounding(shifted: Any, magnitudes: Any, solve: Callable, noise: Any) -> Any:
    """Noise can leave the pivots of a singular matrix positive. Its response gives it away."""
    motion = solve((noise * shifted.diagonal() ** 0.5)[:, None])
    return dots(motion, shifted @ motion)[0] > EPS * dots(abs(motion), magnitudes @ abs(motion))[0]


@kernel
def factorised_on_device(M: Operator, K: Operator, band: Band) -> tuple[Scales, Factors]:
    diagonals, noise = (M.diagonal(), K.diagonal()), probe(K.size, K.dtype)
    scale = typical(diagonal_ratios(*diagonals))

    def attempt(state: tuple) -> tuple[Array, Bool[Array, ""], Factors]:
        shifted = K.combined(M, 1.0, scale * jnp.asarray(_SHIFTS)[state[0]])
        factors = factorise_band(band, *shifted.entries(), signed=False)
        above = _is_above_rounding(shifted, jax.tree.map(abs, K), factors.solve, noise)
        return state[0] + 1, factors.is_definite & above, factors

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(attempt, (jnp.int32(0),)))
    tries, found, factors = jax.lax.while_loop(
        lambda state: ~state[1] & (state[0] < len(_SHIFTS)), attempt, blank
    )
    shift = nan_unless(found, scale * jnp.asarray(_SHIFTS)[tries - 1])
    return Scales(*diagonals, scale, shift, jnp.zeros(K.size, np.int32)), factors


solve_on_device = kernel(Factors.solve)


@brief_kernel
def symmetrised(matrix: Operator) -> Operator:
    return matrix.combined(matrix.T, 0.5, 0.5)


def _by_rows(matrix: scipy.sparse.csr_array, stored: int) -> BCSR:
    """On a CPU its product is four times as fast as an `Operator`'s, and it shares the entries.

    They are padded to those that were stored, or each design's zeros would compile anew.
    """
    count = matrix.nnz
    padded = (np.pad(x[:count], (0, max(stored - count, 0))) for x in (matrix.data, matrix.indices))
    data, indices = map(on_device, padded)
    matrix.data, matrix.indices = np.asarray(data)[:count], np.asarray(indices)[:count]
    return BCSR((data, indices, on_device(matrix.indptr)), shape=matrix.shape)


class KnownMatrices:
    """Matrices whose values are known, with their factors.

    Attributes:
        arrays: Those that it was last asked for by, which are immutable.
    """

    def __init__(self, M: Operator, K: Operator, band: Band | None):
        self.arrays: list[weakref.ref] = []
        self.mass, self.stiffness = (self._symmetric(matrix) for matrix in (M, K))
        self.is_on_device = band is not None
        self._solver: Solver | None = None
        if band is None:
            self.scales, self.solve = self._factorised_on_host()
        else:
            self.scales, factors = factorised_on_device(M, K, band)
            self.solve = functools.partial(solve_on_device, factors)
        if np.isnan(self.scales.shift):
            raise InputError(INDEFINITE)
        self.scales = Scales._make((*self.scales[:-1], connected_parts(self.stiffness + self.mass)))

    def solver(self, M: Operator, K: Operator) -> Solver:
        """For an eager algorithm, given the same matrices on the device."""

        def product(given: Operator, known: scipy.sparse.csr_array) -> Product:
            by_rows = given.is_sparse and default_device().platform == "cpu"
            return _by_rows(known, len(given.entries()[0])) if by_rows else symmetrised(given)

        if self._solver is None:
            mass, stiffness, solve = product(M, self.mass), product(K, self.stiffness), self.solve
            pencil = Pencil(mass, stiffness, stiffness, jax.tree.map(on_device, self.scales))
            self._solver = Solver(pencil, lambda loads: on_device(solve(loads)))
        return self._solver

    @staticmethod
    def _symmetric(matrix: Operator) -> scipy.sparse.csr_array:
        known = scipy.sparse.csr_array(matrix.on_host(), dtype=float)
        if not np.isfinite(known.data).all():
            raise InputError("A matrix holds NaN or infinity. Check the parameters of the model.")
        return (known + known.T) / 2

    def _factorised_on_host(self) -> tuple[Scales, Callable]:
        diagonals = self.mass.diagonal(), self.stiffness.diagonal()
        scale = typical(diagonal_ratios(*diagonals))
        noise = np.random.default_rng(0).normal(size=len(diagonals[0]))
        for shift in scale * _SHIFTS:
            solve = factorise(shifted := self.stiffness + shift * self.mass)
            if solve is not None and _is_above_rounding(shifted, abs(self.stiffness), solve, noise):
                return Scales._make((*diagonals, scale, shift, None)), solve
            del solve
        raise InputError(INDEFINITE)

    @property
    def is_in_use(self) -> bool:
        return bool(self.arrays) and all(array() is not None for array in self.arrays)


# By a digest of their matrices, oldest first. Adjoint solves and later calls find them here.
_KEPT: dict[int, KnownMatrices] = {}
_LOCK = threading.RLock()
# What a solid's factors take for each entry of its stiffness. Thin parts take less.
_BYTES_PER_ENTRY = 300
# A program may be at work on the newest few that no system holds.
_RECENT = 8


def _make_room(stiffness: Operator) -> None:
    """Keep the host's factors of the systems that still exist, in up to half of the memory."""
    entries = jax.tree.leaves(stiffness)[0].size
    for age, (key, kept) in enumerate(reversed(list(_KEPT.items()))):
        share = 1 / 2 if kept.is_in_use else (age < _RECENT and not kept.arrays) / 8
        needed = (entries + kept.stiffness.nnz) * _BYTES_PER_ENTRY
        if kept.is_on_device or needed > share * memory_limit():
            del _KEPT[key]
        else:
            entries += kept.stiffness.nnz


def _kept(M: Operator, K: Operator, checked: bool) -> int:
    """The key of these matrices, which are factorised if they are not there."""
    leaves = jax.tree.leaves((M.matrix, K.matrix))
    for key in _KEPT:
        if [id(array()) for array in _KEPT[key].arrays] == list(map(id, leaves)):
            return key
    # A callback must not wait for the device.
    band = device_band(K, M) if checked else None
    digest = hashlib.sha256(repr((M.size, band is None)).encode())
    for leaf in leaves:
        digest.update(np.ascontiguousarray(leaf).data)
    if (key := int.from_bytes(digest.digest()[:8], signed=True)) not in _KEPT:
        _make_room(K)
        if not checked:  # `System` cannot check traced values.
            require_symmetric(M, "The mass matrix")
            require_symmetric(K, "The stiffness matrix")
            require_mass(M)
        _KEPT[key] = KnownMatrices(M, K, band)
    if checked:
        _KEPT[key].arrays = [weakref.ref(leaf) for leaf in leaves if isinstance(leaf, jax.Array)]
    return key


def known_matrices(M: Operator, K: Operator) -> KnownMatrices:
    """For work outside `jit`."""
    with _LOCK:
        return _KEPT[_kept(*detach((M, K)), checked=True)]


def key_and_scales(M: Operator, K: Operator) -> tuple[np.ndarray, Scales]:
    """A key of zero stands for a failure."""
    with _LOCK:
        try:
            key = _kept(M, K, checked=False)
        except InputError:
            ones = np.ones(K.size)
            return np.array(0), Scales._make((ones, ones, 1.0, np.nan, ones.astype(np.int32)))
        return np.array(key), _KEPT[key].scales


def apply_on_host(name: str, given: Shapes, *which: Any) -> tuple[np.ndarray, np.ndarray]:
    """The result, and whether it is one. `which` is a key, or else the matrices themselves."""
    columns = np.asarray(given)
    with _LOCK:
        key = int(np.asarray(which[0])) if len(which) == 1 else _kept(which[0], which[1], False)
        if (known := _KEPT.get(key)) is None:
            return np.zeros_like(columns), np.array(key == 0)
        found = known.solve(columns) if name == "solve" else getattr(known, name) @ columns
    return found, np.array(True)
