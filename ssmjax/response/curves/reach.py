"""How far outside its range a curve is followed, to find the parts of it that come back."""

import numpy as np
from jaxtyping import Float

from ssmjax.continuation import Course
from ssmjax.numerics import AnyArray, Real, full_precision, select
from ssmjax.response.curves.orbit_curve import OrbitCurve
from ssmjax.response.methods.equations import FREQUENCY

_MARGIN = 1.25  # Beyond each end of a range of frequencies, and beyond each resonance.
_RETURN = 4  # The furthest, by frequency, for a curve that has yet to turn back.
_ABOVE = 10  # The furthest, by amplitude.


@full_precision
def _resonances_in_reach(curve: OrbitCurve, amplitude: Real, bounds: AnyArray) -> AnyArray:
    """The lowest and highest forcing frequency of a linear resonance that may bend into the range.

    Damping bounds a mode's amplitude, and the nonlinear force there bounds the bend.
    """
    xp, known = curve.flow.xp, curve.known
    natural, damping = known.stiffness.diagonal() ** 0.5, abs(known.damping.diagonal())
    loads = xp.hypot(known.load[1::2], known.load[2::2])
    orders = np.arange(1, len(loads) + 1, dtype=known.dtype) / known.cycles
    centres = natural[None] / orders[:, None]
    slowed = xp.clip(bounds[1] / centres, 1 / _RETURN, 1)
    gains = abs(amplitude) * xp.maximum(centres, bounds[0]) ** known.power
    sizes = gains * loads / (slowed * (natural * xp.maximum(damping, 1e-6 * natural))[None])
    largest = sizes.max(0)
    if (tensors := curve.flow.arrays(known.force.tensors)) is None:
        q = xp.concatenate([xp.diag(largest), -xp.diag(largest)])
        forces = curve.forces(q, q * natural[None])
    else:  # Along one mode it is two of the coefficients, which spares a compilation.
        even = xp.einsum("kii,i->ik", tensors[0], largest**2)
        odd = xp.einsum("kiii,i->ik", tensors[1], largest**3)
        forces = xp.concatenate([even + odd, even - odd])
    strength = xp.linalg.norm(forces / natural[None], axis=1).reshape(2, -1).max(0)
    strength /= natural * largest
    strength = xp.where(xp.isfinite(strength), strength, np.inf)[None] * sizes / largest[None]
    loaded = loads > 1e-8 * loads.max()
    hardens = loaded & (centres**2 * (1 + 2 * strength) > bounds[0] ** 2)
    softens = loaded & (centres**2 * (1 - 2 * (strength + strength**2)) < bounds[1] ** 2)
    softens &= centres < _RETURN * bounds[1]
    return xp.stack([xp.where(hardens, centres, np.inf).min(), xp.where(softens, centres, 0).max()])


def widened(
    curve: OrbitCurve, course: Course, swept: int, held_value: Real, from_rest: bool
) -> Course:
    """The course, with how far beyond its bounds the curve is to be followed."""
    xp, bounds, known = curve.flow.xp, course.bounds, curve.known
    if swept != FREQUENCY:
        # Towards zero there is only the ramp by which the range was reached.
        outward = bounds * np.array([-1, 1], bounds.dtype) > 0
        far = xp.where(outward, _ABOVE * bounds, 0)
        return course._replace(near=xp.where(outward, far, bounds) if from_rest else far, far=far)

    def by(factor: Real) -> Float[AnyArray, "2"]:
        return xp.stack([bounds[0] / factor, bounds[1] * factor]).astype(bounds.dtype)

    def union(first: AnyArray, second: AnyArray) -> Float[AnyArray, "2"]:
        return xp.stack([xp.minimum(first[0], second[0]), xp.maximum(first[1], second[1])])

    if not from_rest:
        return course._replace(near=by(2), far=by(2))
    with np.errstate(all="ignore"):
        centres = _resonances_in_reach(curve, held_value, bounds)
    # A constant load moves every resonance, by an amount that only the curve itself shows.
    moved = abs(known.load[0]).max() > 1e-3 * abs(known.load).max()
    around = centres * np.array([1 / _MARGIN, _MARGIN], bounds.dtype)
    near = union(by(select(moved, 2, _MARGIN)), around)
    far = union(near * np.array([0.9, 1.1], near.dtype), by(_RETURN))
    return course._replace(near=near, far=far)
