"""What one output does over a period: at a point, in the model's own units."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Complex, Float

from ssmjax.errors import InputError, warn
from ssmjax.numerics import (
    array_module,
    concrete,
    flow_for,
    full_precision,
    is_traced,
    on_device,
    safe_sqrt,
    to_host,
    whole_number,
)
from ssmjax.response.branch import Branch
from ssmjax.response.curves.extremes import complex_harmonics, largest_value
from ssmjax.response.curves.outputs import modal_output
from ssmjax.response.methods.equations import FREQUENCY
from ssmjax.response.orbit import Orbit, require_orbit
from ssmjax.tables import Table, Tabulated


class Observation(Tabulated, eqx.Module):
    """An output `y = Re sum Y_k exp(i k w t)`. For a branch, each field has a leading axis.

    `w` is the orbit's own frequency: half of the forcing's after a period doubling.

    Attributes:
        peak: The largest absolute value.
        mean: `Y_0`.
        rms: About the mean.
        harmonics: `Y_k`, from `k = 0`.
        phase: The lag of `Y_1` behind `cos(w t)`, in radians from -pi to pi.
    """

    peak: Float[Array, "*points"]
    mean: Float[Array, "*points"]
    rms: Float[Array, "*points"]
    harmonics: Complex[Array, "*points harmonics"]
    phase: Float[Array, "*points"]

    def _tables(self) -> list[Table] | None:
        if is_traced(self) or self.peak.ndim:
            return None
        names = "peak", "mean", "rms", "phase"
        return [Table("Output", names, [[f"{float(getattr(self, name)):.6g}" for name in names]])]


def _warn_if_unresolved(harmonics: Any, derivative: int) -> None:
    """Each derivative magnifies the harmonics that the method left out."""
    known = concrete(harmonics)
    if known is None or not derivative or not known.size:
        return
    for row in abs(np.nan_to_num(known)).reshape(-1, known.shape[-1]):
        kept = row[: np.flatnonzero(row).max(initial=0) + 1]
        if len(kept) > 6 and np.linalg.norm(kept[-2:]) > 0.01 * np.linalg.norm(kept):
            warn(
                f"Over 1% of derivative {derivative} lies in the orbit's last two harmonics, so "
                "its peak is not resolved. Lower the method's `tolerance`."
            )
            return


def _observation(series: Float[Any, "*points terms"], rate: Any, derivative: int) -> Observation:
    harmonics = complex_harmonics(series)
    xp, order = array_module(harmonics), np.arange(harmonics.shape[-1], dtype=series.dtype)
    for _ in range(derivative):
        harmonics = harmonics * (1j * rate[..., None] * order.reshape((1,) * rate.ndim + (-1,)))
    _warn_if_unresolved(harmonics, derivative)
    waves, first = harmonics[..., 1:], harmonics[..., 1]
    rms = safe_sqrt((waves.real**2 + waves.imag**2).sum(-1) / 2)
    phase = -xp.angle(xp.where(first == 0, 1, first))
    return Observation(largest_value(harmonics), harmonics[..., 0].real, rms, harmonics, phase)


@full_precision
def observe(response: Orbit | Branch, output: Any, derivative: int = 0) -> Observation:
    """The peak, mean, rms, harmonics and phase of one output, for an orbit or along a branch.

    Args:
        output: A DOF's index, or a vector `p` such as a `probe`, for the output `p @ q`.
        derivative: 1 for the output's velocity, and 2 for what an accelerometer reads.

    >>> import ssmjax as sj
    >>> orbit = sj.periodic_orbit(sj.models.three_mass(), sj.Forcing(0.02, 1.5))
    >>> print(f"{observe(orbit, 0).peak:.4f}")
    0.0114
    """
    derivative = whole_number(derivative, "derivative", 0)
    if isinstance(response, Branch):
        response._require_single()
        problem, (z, steps) = response._problem, response._live()
        series = problem.series(flow_for(response), z, steps) @ modal_output(problem.shapes, output)
        found = _observation(series, z[:, FREQUENCY] / problem.equations.cycles, derivative)
        return jax.tree.map(response._masked, found)
    if not isinstance(response, Orbit):
        raise InputError(
            f"The response is a {type(response).__name__}. Pass an Orbit or a Branch; for a "
            "trajectory, take `trajectory.displacement @ output`."
        )
    require_orbit(response, "The response")
    series, frequency = to_host((response.coefficients, response.frequency))
    found = _observation(
        series @ modal_output(response.shapes, output), frequency / response.cycles, derivative
    )
    return jax.tree.map(on_device, found)
