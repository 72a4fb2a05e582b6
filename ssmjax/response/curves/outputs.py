"""An output, such as a DOF or a probe: its largest value over a period, and along a curve."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ssmjax.continuation import Point, Vector, hermite, span_of
from ssmjax.errors import InputError
from ssmjax.numerics import (
    AnyArray,
    Real,
    RealLike,
    Whole,
    concatenate,
    concrete,
    detach,
    epsilon,
    full_precision,
    real_vector,
    safe_sqrt,
    small_kernel,
    take,
    to_host,
)
from ssmjax.response.curves.orbit_curve import OrbitCurve
from ssmjax.response.methods.equations import Equations, across
from ssmjax.response.methods.fourier import Series
from ssmjax.response.methods.method import Method


@full_precision
def modal_output(shapes: Float[Array, "n m"], output: RealLike) -> Float[AnyArray, " m"]:
    """The output of each mode."""
    size = len(shapes)
    if not isinstance(output, Sequence) and np.ndim(output) == 0:
        index = concrete(output)
        if index is None:
            return shapes[output]
        if index.dtype.kind not in "iu" or not -size <= index < size:
            raise InputError(
                f"The output is {output!r}. Pass a DOF's index from 0 to {size - 1}, or a vector "
                "such as `probe(system, point, direction)`."
            )
        return to_host(shapes)[int(index)]
    vector = real_vector(output, "The output", size)
    known = concrete(vector)
    if known is not None and not known.any():
        raise InputError(
            "The output is all zeros, as that of a fixed DOF is. Pick one that can move."
        )
    vector, shapes = to_host((vector, shapes))
    return vector.astype(shapes.dtype) @ shapes


def complex_harmonics(series: Float[AnyArray, "*orbits terms"]) -> Complex[AnyArray, "*orbits k"]:
    """`Y` such that the series is `Re sum Y_k exp(i k x)`."""
    waves = series[..., 1::2] - 1j * series[..., 2::2]
    return concatenate([series[..., :1].astype(waves.dtype), waves], -1)


def largest_value(harmonics: Complex[Array, "*orbits k"]) -> Float[Array, "*orbits"]:
    """The largest absolute value over a period, found between samples by Newton's method.

    The value is stationary in the phase, so its first derivatives need none of the phase's.
    """
    count = harmonics.shape[-1]
    known, samples = detach(harmonics), max(1024, 8 * (count - 1))
    order = np.arange(count, dtype=known.real.dtype).reshape((1,) * (known.ndim - 1) + (-1,))
    values = jnp.fft.irfft(known * np.where(order == 0, 2, 1).astype(order.dtype), samples)
    width = 2 * np.pi / samples
    phase = abs(values).argmax(-1)[..., None].astype(order.dtype) * width
    for _ in range(2):
        terms = known * jnp.exp(1j * order * phase)
        slope, bend = (-order * terms.imag).sum(-1), (-(order**2) * terms.real).sum(-1)
        phase = phase - jnp.clip(slope / jnp.where(bend == 0, 1, bend), -width, width)[..., None]
    return abs((harmonics * jnp.exp(1j * order * phase)).real.sum(-1))


class Swing(eqx.Module):
    """How far an orbit moves from its mean: at most, in one output, or else in the rms."""

    output: Float[Array, " m"] | None

    def __call__(self, method: Method, equations: Equations, z: Vector, steps: Whole) -> Real:
        return _swing(self.output, method.series(equations, z, steps))


@small_kernel
def _swing(output: Array | None, series: Series) -> Float[Array, ""]:
    if output is None:
        return safe_sqrt(jnp.sum(series[1:] ** 2) / 2)
    moving = (series @ output) * (np.arange(len(series)) > 0)
    return largest_value(jnp.asarray(complex_harmonics(moving)))


def height_and_slope(curve: OrbitCurve, swing: Swing, point: Point) -> tuple[Real, Real]:
    """The swing at a point, and its derivative along the point's tangent."""
    xp = curve.flow.xp
    tangent, normal = across(point, curve.equations.free, xp)
    gap = max(epsilon(point.z) ** 0.3, 1e-3 * curve.has_corners)

    def height(side: Real) -> Real:
        return _swing(swing.output, curve.corrector.series(point.z + side * tangent, point.steps))

    behind, ahead = curve.flow.map(height, np.array([-gap, gap], point.z.dtype))
    slope = (ahead - behind) / (2 * gap) * (normal @ point.tangent)
    return (ahead + behind) / 2, xp.asarray(slope)[()]


def crest(curve: OrbitCurve, pair: Point, heights: AnyArray, slopes: AnyArray) -> Real:
    """The top of the cubic between two points, given a measure's slopes along their tangents."""
    tangents, normal = span_of(curve, take(pair, 0), take(pair, 1))
    scaled = [slopes[k] * (normal @ tangents[k]) / (normal @ pair.tangent[k]) for k in (0, 1)]
    return hermite(list(heights), scaled, np.linspace(0, 1, 33, dtype=normal.dtype)).max()
