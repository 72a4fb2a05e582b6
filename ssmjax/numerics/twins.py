"""One code for NumPy and JAX. Known values stay on the host, where nothing has to be compiled."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float

from ssmjax.numerics.kernels import kernel
from ssmjax.numerics.tracing import array_module, is_traced, on_device, to_host

P = ParamSpec("P")
T = TypeVar("T")
Square = Float[Array, "n n"]


def namespace(*trees: Any) -> Any:
    """`array_module` for all the leaves."""
    return array_module(*jax.tree.leaves(trees))


def host_or_kernel(function: Callable[P, T]) -> Callable[P, T]:
    """Run a function of either namespace in NumPy, or compile it if an argument is traced."""
    compiled = kernel(function)

    @functools.wraps(function)
    def run(*args: P.args, **kwargs: P.kwargs) -> T:
        if is_traced((args, kwargs)):
            return compiled(*args, **kwargs)
        args, kwargs = to_host((args, kwargs))
        with np.errstate(all="ignore"):
            result = function(*args, **kwargs)
        return jax.tree.map(lambda leaf: on_device(leaf) if eqx.is_array(leaf) else leaf, result)

    return run


def choose(condition: Any, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    if namespace(condition) is jnp:
        return jax.lax.cond(condition, if_true, if_false)
    return if_true() if condition else if_false()


def repeat(unfinished: Callable[[T], Any], step: Callable[[T], T], state: T) -> T:
    if namespace(state) is jnp:
        return jax.lax.while_loop(unfinished, step, state)
    while unfinished(state):
        state = step(state)
    return state


def cholesky(matrix: Square) -> Square:
    """The lower factor, or NaN if the matrix is not positive definite."""
    xp = namespace(matrix)
    try:
        return xp.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return xp.full_like(matrix, np.nan)


def solve_lower(factor: Square, right: Square, transposed: bool = False) -> Square:
    linalg: Any = scipy.linalg if namespace(factor, right) is np else jax.scipy.linalg
    return linalg.solve_triangular(factor, right, int(transposed), lower=True, check_finite=False)
