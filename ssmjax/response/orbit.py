"""A periodic orbit in physical coordinates."""

import math
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, PyTree

from ssmjax.errors import InputError, warn
from ssmjax.numerics import (
    RealLike,
    concrete,
    detach,
    flow_for,
    is_traced,
    on_device,
    safe_sqrt,
    small_kernel,
    to_host,
)
from ssmjax.response.failures import guarded, without_derivative
from ssmjax.response.methods.fourier import differentiate, mean_product, resize, stretch
from ssmjax.system import fourier_terms
from ssmjax.tables import Table, Tabulated

T = TypeVar("T")

UNKNOWN_STABILITY = (
    "The Floquet multipliers could not be resolved, so stability is unknown and is given as False. "
    "Raise the method's `max_steps`, or leave out or damp the highest modes."
)


class Orbit(Tabulated, eqx.Module):
    """A periodic response. Time zero is phase zero of the forcing.

    Attributes:
        frequency: Of the forcing or the free oscillation, in rad per unit of time.
        amplitude: Of the forcing.
        rms: `sqrt(mean q' M q)`.
        stable: Whether no Floquet multiplier lies outside the unit circle.
        converged: If false, the numbers are NaN.
        error_estimate: The relative error from the method's steps or harmonics.
        cycles: The number of forcing periods in the orbit's: 2 after a period doubling.
        coefficients: Of `1, cos, sin, cos 2, sin 2, ...` of the orbit's phase, for each mode.
        shapes: The modes, which take those coefficients to physical coordinates.
        mass_shapes: `M shapes`.
        monodromy: A matrix whose eigenvalues are the multipliers.
    """

    frequency: Float[Array, ""]
    amplitude: Float[Array, ""]
    rms: Float[Array, ""]
    stable: Bool[Array, ""]
    converged: Bool[Array, ""]
    error_estimate: Float[Array, ""]
    cycles: int = eqx.field(static=True)
    coefficients: Float[Array, "terms m"]
    shapes: Float[Array, "n m"]
    mass_shapes: Float[Array, "n m"]
    monodromy: Float[Array, "state state"]

    def _derived(self, function: Callable[..., T], *arguments: PyTree) -> T:
        """A function of this orbit's numbers. If they are NaN, it has the derivative of the rms."""
        return guarded(to_host(self.converged), function, *arguments, blank=lambda: self.rms)

    @property
    def period(self) -> Float[Array, ""]:
        period = self._derived(lambda x: 2 * np.pi * self.cycles / x, to_host(self.frequency))
        return on_device(period, self.frequency.dtype)

    @property
    def multipliers(self) -> Complex[Array, " state"]:
        """The Floquet multipliers, largest first. Their derivative is not provided, and is NaN.

        In a stiff model, those of the vectors that follow the motion statically are given as zero.
        Outside `jit` they are computed on the host, as TPUs have no such eigen-solver.
        """
        known = concrete(self.monodromy)
        if known is None:
            values = jnp.linalg.eigvals(detach(self.monodromy))
        else:
            finite = np.isfinite(known).all(axis=(-2, -1))
            if np.any(~finite & np.asarray(concrete(self.converged))):
                warn(UNKNOWN_STABILITY)
            found = np.linalg.eigvals(np.nan_to_num(known))
            found = np.where(finite[..., None], found, np.nan)
            values = found.astype(np.result_type(known, np.complex64))
        xp = flow_for(values).xp
        order = xp.argsort(-abs(values), axis=-1, stable=True)
        values = on_device(xp.take_along_axis(values, order, axis=-1))
        if not is_traced(self.rms):
            return values
        return values + without_derivative(self.rms - detach(self.rms), False)[..., None]

    def displacement(self, t: RealLike) -> Float[Array, "*t n"]:
        """`q` at each time, with shape `t.shape + (n,)`."""
        return self._at(t, velocity=False)

    def velocity(self, t: RealLike) -> Float[Array, "*t n"]:
        """`q'` at each time, with shape `t.shape + (n,)`."""
        return self._at(t, velocity=True)

    def _at(self, t: RealLike, velocity: bool) -> Float[Array, "*t n"]:
        require_orbit(self, "This")
        return self._derived(_evaluate, self, on_device(t, self.coefficients.dtype), velocity)

    def _tables(self) -> list[Table] | None:
        if is_traced(self) or self.rms.ndim:
            return None
        if not self.converged:
            return [Table("Periodic orbit: not converged")]
        names = "frequency", "amplitude", "period", "rms"
        row = [f"{float(getattr(self, name)):.6g}" for name in names]
        if np.isfinite(self.monodromy).all():
            row += [f"{abs(np.asarray(self.multipliers)[0]):.4g}", "yes" if self.stable else "no"]
        else:
            row += ["unknown", "unknown"]
        return [Table("Periodic orbit", [*names, "largest multiplier", "stable"], [row])]


@small_kernel
def _evaluate(orbit: Orbit, t: Float[Array, "*t"], velocity: bool) -> Float[Array, "*t n"]:
    rate, series = orbit.frequency / orbit.cycles, orbit.coefficients
    terms = fourier_terms(rate * t, len(series) // 2)
    modal = jnp.tensordot(terms, rate * differentiate(series) if velocity else series, 1)
    return jnp.tensordot(modal, orbit.shapes.T, 1)


def require_orbit(orbit: object, name: str) -> None:
    if not isinstance(orbit, Orbit):
        raise InputError(
            f"{name} is a {type(orbit).__name__}, not an Orbit. Take one from `periodic_orbit`, "
            "or one of those from a branch's `orbits_at`."
        )
    if orbit.rms.ndim:
        raise InputError(f"{name} is a batch of orbits. Use it inside `jax.vmap`, or index it.")


@small_kernel
def _relative_error(orbit: Orbit, reference: Orbit) -> Float[Array, ""]:
    cycles = math.lcm(orbit.cycles, reference.cycles)
    ours, theirs = (stretch(x.coefficients, cycles // x.cycles) for x in (orbit, reference))
    ours, theirs = (resize(x, max(len(ours), len(theirs))) for x in (ours, theirs))
    difference = ours @ orbit.shapes.T - theirs @ reference.shapes.T
    momentum = ours @ orbit.mass_shapes.T - theirs @ reference.mass_shapes.T
    return safe_sqrt(jnp.divide(mean_product(difference, momentum), mean_product(theirs, theirs)))


def relative_error(orbit: Orbit, reference: Orbit) -> Float[Array, ""]:
    """The paper's `e_r = |q - q_ref| / |q_ref|`, in the norm `sqrt(integral of q' M q dt)`.

    The two orbits belong to models of one system, and are compared at equal phases.
    """
    require_orbit(orbit, "The orbit")
    require_orbit(reference, "The reference")
    if len(orbit.shapes) != len(reference.shapes):
        raise InputError(
            f"The orbits have {len(orbit.shapes)} and {len(reference.shapes)} DOFs. Compare "
            "orbits of the same system, or of its reduced models."
        )
    ours, theirs, force = to_host((orbit.frequency, reference.frequency, orbit.amplitude))
    gap = concrete((force != 0) * abs(ours / theirs - 1))
    if gap is not None and gap > 1e-5:
        warn(
            f"The orbits' frequencies differ by {gap:.2g} of their value, so they are compared at "
            "equal phases and not at equal times. Use `orbits_at` to take both at one frequency."
        )
    valid = np.True_ & to_host(orbit.converged) & to_host(reference.converged)
    return guarded(
        valid, _relative_error, orbit, reference, blank=lambda: orbit.rms + reference.rms
    )
