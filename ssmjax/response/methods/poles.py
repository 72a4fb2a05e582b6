"""Where a modulation grows without bound, as an electrode's pull does when its gap closes."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ssmjax.forces import Force
from ssmjax.numerics import Real, detach, epsilon, on_device, small_kernel
from ssmjax.response.methods.equations import Motion

_SAMPLES = 17
_SIZES = 4.0 ** np.arange(-20, 11)  # Of the modal displacements up to which a pole is sought.
_REACH = 32  # A pole within this many times the motion's size may have pulled it in.


def may_have_pole(motion: Motion) -> bool:
    modulation = motion.modulation
    return modulation is not None and modulation.is_traceable and not modulation.is_cubic


def lies_beyond_pole(modulation: Force, x: Float[Array, " m"]) -> Bool[Array, ""]:
    """Whether the line from rest to `x` meets a pole.

    It closes in on the modulation's largest value there. Unless that is a pole, it comes out flat.
    """
    offsets = np.linspace(-1, 1, _SAMPLES, dtype=x.dtype)

    def zoom(centre: Array, width: Array) -> tuple[Array, Array]:
        places = jnp.clip(centre + width * offsets, 0, 1)
        sizes = jax.vmap(lambda place: abs(modulation(place * x, x)).max())(places)
        return places[sizes.argmax()], ~jnp.isfinite(sizes).all() | (sizes.max() > 2 * sizes.min())

    widths = 0.5 * (2 / (_SAMPLES - 1)) ** np.arange(8)
    widths = widths[widths > epsilon(x) ** 0.5].astype(x.dtype)
    return jax.lax.scan(zoom, jnp.full((), 0.5, x.dtype), widths)[1][-1]


@small_kernel
def _beyond_poles(modulation: Force, points: Float[Array, "points m"]) -> Bool[Array, " points"]:
    return jax.lax.map(lambda x: lies_beyond_pole(modulation, x), points)


def is_near_pole(motion: Motion, size: Real) -> bool:
    """Whether a motion of this size may reach one, along the mode that is loaded most.

    A size of NaN stands for any.
    """
    if motion.modulation is None or not may_have_pole(motion):
        return False
    load, stiffness = map(np.asarray, detach((motion.load, motion.stiffness)))
    mode = np.argmax(abs(load).max(axis=0) / np.maximum(stiffness.diagonal(), epsilon(load)))
    sizes = np.append(_SIZES, -_SIZES)
    points = on_device(np.outer(sizes, np.arange(motion.size) == mode), motion.dtype)
    found = np.asarray(_beyond_poles(detach(motion.modulation), points))
    return bool(np.any(found & ~(abs(sizes) > _REACH * size)))
