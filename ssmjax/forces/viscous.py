"""The force of a few shapes whose strains are quadratic, with a viscous stress on their rate."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array, Float

from ssmjax.forces.force import Force, Tensors, Vector, Viscosity
from ssmjax.forces.polynomial import Polynomial
from ssmjax.numerics import brief_kernel, full_precision


def elastic_tensors(mixed: Float[Array, "m m m"], square: Float[Array, "m m m m"]) -> Tensors:
    """Those of the energy `|L_i x_i + Q_ij x_i x_j|^2 / 2`, from the products `L'Q` and `Q'Q`."""
    return (
        mixed + mixed.swapaxes(0, 1) + mixed.swapaxes(0, 2),
        (square + square.swapaxes(1, 2) + square.swapaxes(1, 3)) * (2 / 3),
    )


_elastic_tensors = brief_kernel(elastic_tensors)


@brief_kernel
def _on_shapes(products: Tensors, shapes: Float[Array, "m k"]) -> list[Array]:
    found = []
    for tensor in products:
        for _ in range(tensor.ndim):
            tensor = jnp.tensordot(tensor, shapes, (0, 0))
        found.append(tensor)
    return found


class ViscousPolynomial(Force):
    """`J' (e + time e')` without its linear part, for strains `e = L_i x_i + Q_ij x_i x_j`.

    `J` is the Jacobian of `e`. As tensors in `(x, x')` the same force would take eight times the
    numbers.

    Attributes:
        mixed: `L_k . Q_ij`.
        square: `Q_ij . Q_kl`.
    """

    mixed: Float[Array, "m m m"]
    square: Float[Array, "m m m m"]
    time: Float[Array, ""]

    uses_velocity = has_cheap_jacobian = True

    @property
    def viscosity(self) -> Viscosity:
        return self.time

    def with_viscosity(self, time: Viscosity) -> Force:
        if time is None:
            return Polynomial.of(*_elastic_tensors(self.mixed, self.square))
        return dataclasses.replace(self, time=time)

    def __call__(self, q: Vector, v: Vector) -> Vector:
        return self.linearized(jnp.asarray(q), jnp.asarray(v))[0]

    @full_precision
    def linearized(
        self, q: Float[Array, " k"], v: Float[Array, " k"]
    ) -> tuple[Float[Array, " m"], Float[Array, "2 m m"]]:
        """The state may be that of the first few shapes, with the others at rest."""
        count, once, twice = len(q), q + self.time * v, q + 2 * self.time * v
        # The stress is `L once + Q[q, twice]`, and `J` is `L + 2 Q[q, .]`.
        mixed, square = self.mixed, self.square[..., :count]
        cross = 2 * mixed[..., :count] @ q
        stress = jnp.tensordot(square[:, :, :count], jnp.outer(twice, q))
        geometric = jnp.tensordot(once, mixed[:count], 1) + stress
        value = 2 * geometric[:, :count] @ q + cross[:, :count] @ twice / 2
        crossed = square[:, :count].swapaxes(1, 2)
        own, moving = (jnp.tensordot(crossed, jnp.outer(q, x)) for x in (q, v))
        by_q = (
            cross.T + 2 * (mixed[..., :count] @ once + geometric) + 4 * (own + self.time * moving)
        )
        return value, jnp.stack([by_q, self.time * (cross + cross.T + 4 * own)])

    def project(self, shapes: Float[Array, "m k"], most: int) -> Force:
        mixed, square = _on_shapes((self.mixed, self.square), shapes)
        return ViscousPolynomial(mixed, square, self.time)
