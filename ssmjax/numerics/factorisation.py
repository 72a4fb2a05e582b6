"""Giving an algorithm its `Solver`, whose kind it does not know.

Under `jit` the device's factors are part of the program, and the host's are reached by callbacks.
"""

import functools
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PyTree

from ssmjax.numerics.arrays import nan_unless, one_openblas_thread, probe
from ssmjax.numerics.banded import Factors
from ssmjax.numerics.kernels import full_precision, kernel
from ssmjax.numerics.matrices import asymmetry_limit
from ssmjax.numerics.operators import Operator, device_band
from ssmjax.numerics.pencil import EPS, Pencil, Scales, Shapes
from ssmjax.numerics.solvers import (
    Solver,
    apply_on_host,
    factorised_on_device,
    key_and_scales,
    known_matrices,
    solve_on_device,
    symmetrised,
)
from ssmjax.numerics.tracing import detach, is_eager

T = TypeVar("T")


_APPLY = {name: functools.partial(apply_on_host, name) for name in ("mass", "stiffness", "solve")}


class _OnHost(eqx.Module):
    """One of the host's matrices, or the inverse that its factors are, from inside a program."""

    name: str = eqx.field(static=True)
    key: Int[Array, ""]
    matrices: tuple[Operator, Operator]

    def __matmul__(self, columns: Shapes) -> Shapes:
        call = functools.partial(jax.pure_callback, _APPLY[self.name], (columns, np.True_), columns)
        # The matrices travel again only if their factors have had to make room.
        found, is_kept = call(self.key)
        return jax.lax.cond(is_kept, lambda: found, lambda: call(*self.matrices)[0])


def _marked(solver: Solver, results: T) -> T:
    valid = solver.pencil.scales.shift > 0
    return jax.tree.map(lambda x: nan_unless(valid, x) if eqx.is_inexact_array(x) else x, results)


def _through_callbacks(function: Callable[..., T], M: Operator, K: Operator, arrays: tuple) -> T:
    # One design at a time, so that the host needs the factors of only one.
    @jax.custom_batching.sequential_vmap
    def one(M: Operator, K: Operator, arrays: tuple) -> T:
        each, number = jnp.zeros(K.size), jnp.zeros(())
        like = jnp.int64(0), Scales(each, each, number, number, each.astype(np.int32))
        key, scales = jax.pure_callback(key_and_scales, like, M, K)
        mass, stiffness, inverse = (_OnHost(name, key, (M, K)) for name in _APPLY)
        solver = Solver(Pencil(mass, stiffness, K, scales), inverse.__matmul__)
        return _marked(solver, function(solver, *arrays))

    return one(M, K, jax.tree.map(jnp.asarray, arrays))


@kernel
def _traced_pencil(M: Operator, K: Operator, scales: Scales) -> Pencil:
    """Its shift is NaN for matrices that `System` would refuse if it knew their values."""
    valid = (scales.mass >= -asymmetry_limit(M) * EPS**0.5 * scales.mass.max()).all()
    for matrix, diagonal in (M, scales.mass), (K, scales.stiffness):
        unit = jnp.where(diagonal > 0, diagonal, np.inf) ** -0.5
        motion = probe(K.size, K.dtype) * unit
        # The errors in a row of some hundred entries add up.
        valid &= (abs(matrix @ motion - matrix.T @ motion) * unit < 30 * asymmetry_limit(K)).all()
    mass, stiffness = map(symmetrised, (M, K))
    return Pencil(mass, stiffness, K, scales._replace(shift=nan_unless(valid, scales.shift)))


class Factorisation(eqx.Module):
    """A way to run algorithms on two matrices. In a program, all its runs share the factors."""

    M: Operator
    K: Operator
    traced: tuple[Pencil, Factors] | None

    def __init__(self, M: Operator, K: Operator):
        self.M, self.K = M, K = detach((M, K))
        self.traced = None
        if not is_eager((M, K)) and (band := device_band(K, M)) is not None:
            scales, factors = factorised_on_device(M, K, band)
            self.traced = _traced_pencil(M, K, scales), factors

    @full_precision
    def run(self, function: Callable[..., T], *arrays: PyTree) -> T:
        """`function(solver, *arrays)`, with no derivatives. A failure under `jit` gives NaN."""
        own, arrays = detach((self, arrays))
        if is_eager((own, arrays)):
            solver = known_matrices(own.M, own.K).solver(own.M, own.K)
            with one_openblas_thread():
                return function(solver, *arrays)
        if (traced := own.traced or Factorisation(own.M, own.K).traced) is None:
            return _through_callbacks(function, own.M, own.K, arrays)
        solver = Solver(traced[0], functools.partial(solve_on_device, traced[1]))
        return _marked(solver, function(solver, *arrays))
