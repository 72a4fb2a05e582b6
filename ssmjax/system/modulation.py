"""The part of a load's shape that depends on the displacement: a matrix, or any function."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float

from ssmjax.errors import InputError, warn
from ssmjax.forces import Force, FunctionForce, Wrapper
from ssmjax.numerics import Operator, brief_kernel, concrete, on_device

Function: TypeAlias = Callable[[Array], ArrayLike]
Vector: TypeAlias = Float[Array, " n"]


class Modulation(NamedTuple):
    """Its value at rest, which is a load like any other, and its change from there."""

    at_rest: Float[Array | np.ndarray, " n"]
    change: Force


@brief_kernel
def _between(matrix: Operator | Array, vectors: Float[Array, "n m"]) -> Float[Array, "m m"]:
    return vectors.T @ (matrix @ vectors)


class LinearModulation(Force):
    """`matrix @ q`."""

    matrix: Operator | Float[Array, "n n"]
    is_cubic = True  # And so it has no pole.

    def __call__(self, q: Vector, v: Vector) -> Vector:
        return self.matrix @ q

    def project(self, shapes: Float[Array, "n m"], most: int) -> Force:
        return LinearModulation(_between(self.matrix, shapes))


@brief_kernel
def _value(force: Force, q: Vector) -> Vector:
    return force(q, q)


class _Change(Wrapper):
    """A traced function less its value at rest, in whichever dtype it is asked for."""

    at_rest: Vector

    def __call__(self, q: Vector, v: Vector) -> Vector:
        own = q.astype(self.at_rest.dtype)
        return (self.force(own, own) - self.at_rest).astype(q.dtype)


class TracedModulation(eqx.Module):
    """A user's function of `q`, with the values that it closed over when it was traced."""

    change: _Change

    def __init__(self, function: Function, size: int, dtype: DTypeLike):
        def checked(q: Vector, _: Vector) -> Array:
            try:
                value = jnp.asarray(function(q))
            except TypeError as error:
                raise InputError(
                    f"JAX could not trace the modulation as a function of one vector of shape "
                    f"{(size,)}: {str(error).splitlines()[0]} Write it with `jax.numpy`, for all "
                    "of the physical DOFs."
                ) from error
            if jnp.iscomplexobj(value) or (value.shape != (size,) and (size, value.size) != (1, 1)):
                raise InputError(
                    f"The modulation returned {value.dtype} of shape {value.shape}. It must return "
                    f"a real vector of shape {(size,)}, with one entry for each physical DOF."
                )
            return value

        force = FunctionForce(checked, size, dtype)
        self.change = _Change(force, _value(force, on_device(np.zeros(size), dtype)))
        if (known := concrete(self.change.at_rest)) is not None and not np.isfinite(known).all():
            raise InputError(
                "The modulation is NaN or infinite at rest. Write it in terms of the displacement "
                "from rest, such as `1 / (gap - q) ** 2` with a gap that is not zero."
            )
        if force.has_jumps:
            warn(
                "The modulation may jump, as with `where` or `sign` of `q`. Multipliers and "
                "derivatives miss a jump of a modulation, so smooth it with `tanh`."
            )

    def __call__(self, q: Vector) -> Vector:
        q = jnp.asarray(q, self.change.at_rest.dtype)
        return self.change.force(q, q)
