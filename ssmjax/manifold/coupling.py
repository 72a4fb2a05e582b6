"""The quadratic forces that the masters exert on every mode: the `R_k` of equation (17)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Bool, Float, Int

from ssmjax.forces import Force, directional_derivative, state_directions
from ssmjax.manifold.forces import second_derivatives
from ssmjax.numerics import brief_kernel, detach, epsilon, kernel, probe

Masters = Int[np.ndarray, " m"]


class Quadratic(NamedTuple):
    """The force's second derivatives at rest, along pairs of directions.

    The directions are the coordinates of `x = (xi, xi')`, and then an error in the shapes' `q` and
    in their `v`. The pairs within `x` come first.

    Attributes:
        places: The row of each pair. Past the end, the force has no such term.
    """

    seconds: Float[Array, "pairs n"]
    places: Int[np.ndarray, "x+2 x+2"]

    def forms(
        self, shapes: Float[Array, "n k"]
    ) -> tuple[Float[Array, "k x x"], Float[Array, "x x"]]:
        """`R_k`, such that the force on mode k is `x' R_k x` to second order, and its leak.

        The leak is the size of the forces that a unit error in the masters' shapes would add.
        """
        count = len(self.places) - 2
        modal = jnp.pad(self.seconds @ shapes, ((0, 1), (0, 0)))
        leak = jnp.linalg.norm(detach(modal)[self.places[:count, count:]], axis=2)
        leak = jnp.repeat(leak, count // 2, axis=1)
        return modal[self.places[:count, :count]].transpose(2, 0, 1) / 2, leak + leak.T


def pairs_within(force: Force, masters: int) -> Int[np.ndarray, "pairs 2"]:
    """The entries of a symmetric form in `x` that the force can have."""
    return np.stack(np.triu_indices(masters * (1 + force.uses_velocity)), 1).astype(np.int32)


@brief_kernel
def _directions(shapes: Float[Array, "n k"], masters: Masters) -> Float[Array, "x+2 2 n"]:
    count = shapes.shape[1]
    error = detach(shapes) @ probe(count, shapes.dtype) / count**0.5
    return jnp.concatenate(list(map(state_directions, (shapes[:, masters], error[:, None]))))


def quadratic_forces(force: Force, shapes: Float[Array, "n k"], masters: Masters) -> Quadratic:
    """What these columns of the shapes exert on each DOF, to second order."""
    count, kinds = len(masters), 1 + force.uses_velocity
    pairs = pairs_within(force, count)
    if force.is_traceable:
        errors = np.indices((kinds * count, kinds), np.int32).reshape(2, -1).T
        pairs = np.vstack([pairs, errors + np.array([0, 2 * count], np.int32)])
        seconds = second_derivatives(force, _directions(shapes, masters), pairs)
    else:  # It clears its own noise, and so has no leak.
        everywhere = scipy.sparse.eye_array(len(shapes), format="csr")
        seconds = 2 * force.coefficients(shapes[:, masters], everywhere, 2)[:, *pairs.T].T
    places = np.full((2 * count + 2,) * 2, len(pairs), np.int32)
    places[*pairs.T] = places[*pairs.T[::-1]] = np.arange(len(pairs))
    return Quadratic(seconds, places)


def above_noise(forms: Float[Array, "k x x"], leak: Float[Array, "x x"]) -> Bool[Array, "k m m"]:
    """Which couplings exceed what the rounding errors in the mode shapes would give alone."""
    count = len(leak) // 2
    noise = epsilon(forms) ** 0.75 * (jnp.linalg.norm(forms, axis=0) + leak)
    return (abs(forms) > noise[None]).reshape(-1, 2, count, 2, count).any(axis=(1, 3))


@kernel
def is_smooth_at_rest(force: Force, shapes: Array, columns: Masters) -> Bool[Array, ""]:
    """False if the second derivative jumps at rest, as that of `v * abs(v)` does."""
    masters = shapes[:, columns]
    directions = state_directions(masters)
    direction = jnp.tensordot(probe(len(directions), masters.dtype), directions, 1)

    def second(distance: Array) -> Array:
        point = distance * direction
        return directional_derivative(lambda x: force(*x), point, direction, direction)

    tiny = epsilon(masters) ** 2
    values = jax.vmap(second)(jnp.array([tiny, -tiny, 1e3 * tiny, -1e3 * tiny], masters.dtype))
    # A smooth force's difference shrinks with the distance. A jump's does not.
    near, far = jnp.abs(values[::2] - values[1::2]).max(axis=1)
    return near <= 0.5 * far + epsilon(masters) ** 0.5 * jnp.abs(values[0]).max()
