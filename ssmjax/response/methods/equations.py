"""The modal equations of a periodic problem, in terms of the phase.

Every solver works on one vector `z = (amplitude, frequency, rms, unknowns...)`. Holding the rms
beside the two parameters makes every condition on an orbit a plane in `z`, and makes a resonance
peak the same thing as a fold: a point where one coordinate turns.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ssmjax.forces import Force, softened
from ssmjax.numerics import array_module, norm, probe, put, small_kernel, small_product
from ssmjax.response.methods.packed import PackedPolynomial, with_jacobian
from ssmjax.system import fourier_terms

AMPLITUDE, FREQUENCY, RMS, UNKNOWNS = range(4)

# In a stiff model, vectors above this multiple of the frequency follow the motion statically.
STATIC_RATIO = 30

Vector = Float[Any, " z"]
State = Float[Array, "2 m"]  # Displacements, and their derivatives by the phase.


def follows_statically(stiffness: Any, damping: Any, ratio: Any) -> Bool[Any, " m"]:
    """From the diagonals, in terms of the phase. Heavy damping would make a fast vector lag."""
    return (stiffness > ratio**2) & (stiffness > 10 * abs(damping))


class Equations(eqx.Module):
    """`x'' + damping x' + stiffness x + force(x, x') = gain (load + waveform modulation x)`.

    The gain is `amplitude * frequency**power`.

    Attributes:
        load: Fourier coefficients in the orbit's own phase. So is `waveform`.
        blur: The change of the state over which a jump of the force is spread. None if it is
            smooth.
        cycles: The number of forcing periods in one period of the orbit.
        free: No load, and of the damping only its gyroscopic part. The amplitude then scales a
            fictitious negative damping: it makes the equations square, and is zero on every orbit.
        stiff: Some vectors are so far above the forcing that no step can resolve them.
        rough: The force has kinks, jumps or very steep parts.
        live: Set while differentiating by the fields. It trades the shortcuts that hold only for
            their values for loops and rules that reverse mode can pass through.
    """

    stiffness: Float[Array, "m m"]
    damping: Float[Array, "m m"]
    force: Force | PackedPolynomial
    load: Float[Array, "terms m"]
    power: Float[Array, ""]
    modulation: Float[Array, "m m"] | None
    waveform: Float[Array, " terms"] | None
    blur: Float[Array, ""] | None
    proportional: bool = eqx.field(static=True)
    cycles: int = eqx.field(static=True, default=1)
    free: bool = eqx.field(static=True, default=False)
    stiff: bool = eqx.field(static=True, default=False)
    rough: bool = eqx.field(static=True, default=False)
    live: bool = eqx.field(static=True, default=False)

    @property
    def size(self) -> int:
        return self.stiffness.shape[-1]

    @property
    def dtype(self) -> Any:
        return self.stiffness.dtype

    @property
    def uses_velocity(self) -> bool:
        return self.free or self.force.uses_velocity

    def but(self, **changes: Any) -> "Equations":
        return dataclasses.replace(self, **changes)

    def rate(self, z: Vector) -> Float[Array, ""]:
        """How fast the orbit's phase advances."""
        return z[FREQUENCY] / self.cycles

    def gain(self, z: Vector) -> Float[Array, ""]:
        """What multiplies the load, in the second derivative by the phase."""
        return z[AMPLITUDE] * z[FREQUENCY] ** self.power / self.rate(z) ** 2

    def linear_part(self, z: Vector) -> tuple[Float[Array, "m m"], Float[Array, "m m"]]:
        """The stiffness and the damping, for derivatives by the phase."""
        return self.stiffness / self.rate(z) ** 2, self.damping / self.rate(z)

    def follows(self, z: Vector, ratio: Any = STATIC_RATIO) -> Bool[Array, " m"]:
        """Which vectors follow the motion statically."""
        stiffness, damping = (x.diagonal() for x in self.linear_part(z))
        return follows_statically(stiffness, damping, ratio * self.cycles) & self.stiff

    def _force(self, q: Float[Array, " m"], v: Float[Array, " m"]) -> Float[Array, " m"]:
        if not (self.free and self.force.uses_velocity):
            return self.force(q, v)
        # The part that is even in velocity is inertia. Of the odd part, only the skew-symmetric
        # slope does no work.
        _, slope = jax.linearize(lambda v: self.force(q, v), jnp.zeros_like(v))
        gyroscopic = slope(v) - jax.linear_transpose(slope, v)(v)[0]
        return (self.force(q, v) + self.force(q, -v) + gyroscopic) / 2

    def restoring(
        self,
        z: Vector,
        phase: Float[Array, ""],
        state: State,
        spread: State | None = None,
        many_tangents: bool = False,
    ) -> Float[Array, " m"]:
        """The forces beyond the linear part that depend on the state, as a second derivative.

        A rough force is averaged over the change `spread` of the state, as well as over its blur.
        """
        rate = self.rate(z)
        q, v = state[0], rate * state[1]
        if self.blur is not None and (spread is not None or self.force.has_jumps):
            change = self.blur * probe(state.size, state.dtype).reshape(state.shape)
            change = change if spread is None else change + spread
            value = softened(self._force, q, v, change[0], rate * change[1])
        elif not (self.live or self.force.uses_velocity) and (
            many_tangents or isinstance(self.force, PackedPolynomial)
        ):
            value = with_jacobian(self.force, q)
        else:
            value = self._force(q, v)
        value = value / rate**2
        if self.waveform is not None and self.modulation is not None:
            wave = fourier_terms(phase, len(self.waveform) // 2) @ self.waveform
            value -= self.gain(z) * wave * (self.modulation @ q)
        return value - z[AMPLITUDE] * state[1] if self.free else value

    def slopes(
        self, z: Vector, phase: Float[Array, ""], state: State, spread: State | None = None
    ) -> Float[Array, "parts m m"]:
        """The Jacobian of `restoring` by the displacement, and if it matters by the velocity."""
        if isinstance(self.force, PackedPolynomial) and self.waveform is None and not self.free:
            return self.force.linearized(state[0])[1][None] / self.rate(z) ** 2

        def force(q: Array, v: Array) -> Array:
            return self.restoring(z, phase, jnp.stack([q, v]), spread)

        return jnp.stack(jax.jacfwd(force, (0, 1) if self.uses_velocity else (0,))(*state))

    def unit_load(self, phase: Float[Array, ""]) -> Float[Array, " m"]:
        return small_product(self.load.T, fourier_terms(phase, len(self.load) // 2))

    def remainder(
        self, z: Vector, phase: Float[Array, ""], state: State, load: Array | None = None
    ) -> Float[Array, " m"]:
        """The second derivative by the phase, without its linear part. `load` is `unit_load`."""
        load = self.unit_load(phase) if load is None else load
        return self.gain(z) * load - self.restoring(z, phase, state, many_tangents=True)

    def forces(self, q: Float[Any, "k m"], v: Float[Any, "k m"]) -> Float[Any, "k m"]:
        """The nonlinear force at several states, in true time."""
        if isinstance(self.force, PackedPolynomial) and array_module(q, self.force.matrix) is np:
            return np.array(list(map(self.force.__call__, q, v)))
        return array_module(q).asarray(_forces(self.force, q, v))


@small_kernel
def _forces(force: Any, q: Float[Array, "k m"], v: Float[Array, "k m"]) -> Float[Array, "k m"]:
    return jax.vmap(force)(q, v)


def size_of(z: Vector) -> Float[Any, ""]:
    return array_module(z).maximum(norm(z[UNKNOWNS:]), 2**0.5 * abs(z[RMS]))


def natural_scales(z: Vector, other: Vector, free: bool) -> Vector:
    """The size of each coordinate near two points, which takes the units out of the problem."""
    xp, place = array_module(z, other), np.arange(len(z), dtype=np.int32)
    amplitude = 1 if free else xp.maximum(abs(z[AMPLITUDE]), abs(other[AMPLITUDE]))
    head = xp.where(place == AMPLITUDE, amplitude, abs(z[FREQUENCY]))
    scales = xp.where(place < RMS, head, xp.maximum(size_of(z), size_of(other)))
    return xp.where(scales > 0, scales, 1)


def across(point: Any, free: bool) -> tuple[Vector, Vector]:
    """A point's tangent at unit length in its natural scales, and the normal that goes with it."""
    weights = put(1 / natural_scales(point.z, point.z, free), RMS, 0)
    tangent = point.tangent / norm(point.tangent * weights)
    return tangent, tangent * weights**2
