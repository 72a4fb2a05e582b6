"""What every nonlinear force can do."""

import abc
import itertools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ssmjax.errors import InputError
from ssmjax.numerics import concrete, full_precision, nan_unless

# Derivatives are taken in chunks of about this many numbers, which bounds their memory.
_CHUNK_ENTRIES = 2**19


def directional_derivative(
    function: Callable[[Array], Array], point: Array, *directions: Array
) -> Array:
    """The mixed derivative of `function` at `point`, once along each direction."""
    if not directions:
        return function(point)
    *rest, last = directions
    return jax.jvp(lambda x: directional_derivative(function, x, *rest), (point,), (last,))[1]


@full_precision
def taylor_tensor(
    function: Callable[[Array], Array],
    directions: Float[Array, "d *point"],
    onto: Float[Array, "n k"],
    degree: int,
) -> Float[Array, "k ..."]:
    """The symmetric coefficients of that degree in `x -> onto' function(sum x_i direction_i)`.

    Each distinct entry costs one nested `jvp`, and nothing of size n x n is formed.
    """
    count = len(directions)
    distinct = np.array(list(itertools.combinations_with_replacement(range(count), degree)))
    lookup = np.zeros((count,) * degree, np.int32)
    for order in itertools.permutations(range(degree)):
        lookup[tuple(distinct[:, order].T)] = np.arange(len(distinct))

    def entry(indices: Array) -> Array:
        origin = jnp.zeros_like(directions[0])
        return directional_derivative(function, origin, *directions[indices]) @ onto

    # Equal chunks spare the compiler a second copy of the loop's body for the remainder.
    chunks = -(-len(distinct) // max(1, _CHUNK_ENTRIES // (16 * len(onto))))
    padded = np.resize(distinct.astype(np.int32), (chunks, -(-len(distinct) // chunks), degree))
    if chunks == 1:
        entries = jax.vmap(entry)(padded[0])
    else:
        entries = jax.lax.map(jax.checkpoint(jax.vmap(entry)), padded).reshape(-1, onto.shape[1])
    return entries.T[:, lookup] / float(np.prod(range(1, degree + 1)))


class Force(eqx.Module):
    """A force `S(q, v)` that is zero at rest. In a `System` its slope there is, too."""

    @abc.abstractmethod
    def __call__(self, q: Float[Array, " n"], v: Float[Array, " n"]) -> Float[Array, " n"]: ...

    @property
    def uses_velocity(self) -> bool:
        return False

    @property
    def is_traceable(self) -> bool:
        """Whether JAX can call it. If not, the two methods below are called outside `jit`."""
        return True

    @property
    def is_cubic(self) -> bool:
        """Whether it is known to be a polynomial in `q` alone, of degree three at most."""
        return False

    @property
    def is_smooth(self) -> bool:
        """False if it may have a kink or a jump anywhere, as `maximum`, `abs` and `where` give."""
        return True

    @property
    def has_jumps(self) -> bool:
        """Whether it may be discontinuous anywhere, as with `sign` or `where`."""
        return False

    @property
    def is_flat_at_rest(self) -> bool | Bool[Array, ""]:
        """False if a kink, a jump or a slope is left at rest. A Taylor series misses those."""
        return True

    def require_flat_at_rest(self, caller: str) -> None:
        """For what needs Taylor coefficients. Under `jit`, use `is_flat_at_rest` to give NaN."""
        if (flat := concrete(self.is_flat_at_rest)) is not None and not flat:
            raise InputError(
                f"{caller} needs a force that is smooth at rest, but this one has a kink or a "
                "jump there, or a slope that the matrices cannot take (one in q that is not "
                "symmetric, or one in v beside ModalDamping on a sparse system). Smooth a kink, "
                "as with `tanh` or `softplus`, or `project` on modes that you choose: responses "
                "take any force."
            )

    def coefficients(
        self, shapes: Float[Array, "n m"], onto: Float[Array, "n k"], degree: int
    ) -> Float[Array, "k ..."]:
        """The Taylor tensor of that degree of `x -> onto' S(shapes x, 0)`, at rest."""
        tensor = taylor_tensor(lambda q: self(q, jnp.zeros_like(q)), shapes.T, onto, degree)
        return tensor if self.is_flat_at_rest is True else nan_unless(self.is_flat_at_rest, tensor)

    def reduced_tensors(
        self, shapes: Float[Array, "n m"]
    ) -> tuple[Float[Array, "m m m"], Float[Array, "m m m m"]]:
        """The quadratic and cubic tensors of `x -> shapes' S(shapes x, 0)`."""
        return self.coefficients(shapes, shapes, 2), self.coefficients(shapes, shapes, 3)


class Wrapper(Force):
    """A force that is made from another, and is as smooth as that one."""

    force: Force

    @property
    def uses_velocity(self) -> bool:
        return self.force.uses_velocity

    @property
    def is_smooth(self) -> bool:
        return self.force.is_smooth

    @property
    def has_jumps(self) -> bool:
        return self.force.has_jumps

    @property
    def is_flat_at_rest(self) -> bool | Bool[Array, ""]:
        return self.force.is_flat_at_rest
