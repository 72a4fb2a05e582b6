"""Small operations on arrays that every folder needs."""

import contextlib
import functools
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import threadpoolctl
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float

from ssmjax.numerics.tracing import AnyArray, array_module, on_device

Values = TypeVar("Values", bound=AnyArray)

FLOAT64_REMEDY = (
    'Turn on float64 with `jax.config.update("jax_enable_x64", True)` at the start of the '
    "program, and pass float64 arrays."
)


def epsilon(array: Any) -> float:
    return _epsilon(array.dtype)


@functools.cache
def _epsilon(dtype: DTypeLike) -> float:
    return float(jnp.finfo(dtype).eps)


def nan_unless(valid: ArrayLike, value: Values) -> Values:
    """Mark a failure. A product, unlike `where`, makes the derivative NaN as well."""
    return value * array_module(valid).where(valid, 1, np.nan).astype(value.dtype)


def after(earlier: Array, value: Array) -> Array:
    """`value`, made to wait for `earlier`, and NaN if that is.

    On a CPU each batched LAPACK call blocks a thread of the pool that it needs, so on two cores
    two independent calls can deadlock. This puts them in order.
    """
    return jnp.where(jnp.isnan(earlier.ravel()[0]), np.nan, value)


def safe_sqrt(value: Values) -> Values:
    """A square root whose derivative at zero is zero. NaN stays NaN."""
    xp, zero = array_module(value), value <= 0
    return xp.where(zero, 0, xp.sqrt(xp.where(zero, 1, value)))


def probe(size: int, dtype: DTypeLike, seed: int = 0) -> Float[Array, " size"]:
    """A fixed vector with no symmetry and no small entries, for testing a map in one call."""
    generator = np.random.default_rng(seed)
    return on_device(generator.uniform(0.5, 1, size) * generator.choice([-1, 1], size), dtype)


def probes(size: int, count: int, dtype: DTypeLike, seed: ArrayLike = 0) -> Float[Array, "n k"]:
    """Columns with no pattern. `jax.random` is slow to compile, and needs 64 bits on a TPU."""
    multiples = (1 + seed * count + jnp.arange(count, dtype=np.int32)).astype(dtype)
    return jnp.cos(jnp.outer(1e3 * probe(size, dtype), multiples))


def select(condition: Any, chosen: Any, other: Any) -> Any:
    """`where` for trees. One known condition just picks."""
    if isinstance(condition, bool | np.bool_):
        return chosen if condition else other
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


def put(array: Any, index: Any, value: Any) -> Any:
    """A copy with one entry replaced, in NumPy or in JAX."""
    if array_module(array, index, value) is jnp:
        return jnp.asarray(array).at[index].set(jnp.asarray(value).astype(array.dtype))
    array = array.copy()
    array[index] = value
    return array


def small_product(matrix: Float[Any, "m k"], vector: Float[Any, " k"]) -> Float[Any, " m"]:
    """`matrix @ vector` for an inner loop, where a library call costs more than a small product."""
    return (matrix * vector[None]).sum(1) if matrix.size <= 144 else matrix @ vector


def norm(vector: Any) -> Any:
    return (vector @ vector) ** 0.5


_blas = functools.cache(threadpoolctl.ThreadpoolController)


def one_openblas_thread() -> contextlib.AbstractContextManager:
    """For host work between kernels. After each call more threads would spin on XLA's cores."""
    return _blas().select(internal_api="openblas").limit(limits=1)


def blas_threads_for(size: int) -> contextlib.AbstractContextManager:
    """One BLAS thread while matrices are small: on a busy CPU, more can be 20 times slower."""
    return _blas().limit(limits=1, user_api="blas") if size < 1000 else contextlib.nullcontext()
