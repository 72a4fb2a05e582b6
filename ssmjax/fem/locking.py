"""How much von Karman elements lock where an end or an edge is free.

Such a structure bends without stretching. Its elements cannot quite, because their in-plane motion
is of too low a degree to relieve the strain `w'^2 / 2`.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ssmjax.fem import panel as panel_elements
from ssmjax.fem.beam import BeamElement, beam_strains
from ssmjax.fem.chunks import map_over_elements
from ssmjax.fem.hermite import GAUSS_POINTS, GAUSS_WEIGHTS
from ssmjax.fem.limits import Limit
from ssmjax.fem.panel import PanelElement
from ssmjax.numerics import brief_kernel, kernel, on_device

# The error from which to warn, a little below 1%.
_TOLERANCE = 0.008
# Against the elastica, a cantilever's deflection is too large by this times its slope squared.
_ERROR_BY_SLOPE = 0.45
_USE_EXACT = 'Build it with `models.beam(..., theory="exact")`.'
# A panel's in-plane slopes are continuous, so it relieves less than each element could alone.
# This is the measured ratio of the two energies, for a strip in its first mode.
_CONTINUITY = 3.0


def _onto_degree(degree: int) -> Float[np.ndarray, "5 5"]:
    """Projects weighted values at the Gauss points on the polynomials of that degree."""
    weighted = np.sqrt(GAUSS_WEIGHTS)[:, None] * np.vander(GAUSS_POINTS, degree + 1)
    return weighted @ np.linalg.pinv(weighted)


def _verdict(name: str, energy: float, slope: float, remedies: tuple[str, str]) -> str | None:
    """`energy` is what locking adds, as a part of the true energy."""
    if _ERROR_BY_SLOPE * slope**2 > _TOLERANCE:
        return (
            f"The {name} reaches a slope of {slope:.2g}, and von Karman's strain is right to 1% "
            f"only up to about 0.14. {remedies[1]}"
        )
    # That energy is quartic, so its share of the force is twice as large.
    if 2 * energy > _TOLERANCE:
        return (
            f"The {name} locks at this amplitude: its von Karman elements cannot bend so far "
            f"without stretching, which adds up to {2 * energy:.0%} to its stiffness. {remedies[0]}"
        )
    return None


@brief_kernel
def _locked_share(
    local: Float[np.ndarray, "elements 6"], elements: BeamElement
) -> Float[Array, ""]:
    """The energy of the stretching that the nodes cannot relieve, as a part of the bending's."""
    stretching, bending = jnp.split(jax.vmap(beam_strains)(jnp.asarray(local), elements), 2, axis=1)
    locked, bent = (
        stretching - stretching @ _onto_degree(0).astype(local.dtype),
        jnp.sum(bending**2),
    )
    return jnp.sum(locked**2) / jnp.where(bent > 0, bent, jnp.inf)


class CantileverLocking(Limit):
    @property
    def about_hardening(self) -> str:
        return (
            "A von Karman cantilever has the wrong hardening at every amplitude, since its "
            f"elements lock and its curvature is linear. {_USE_EXACT}"
        )

    def judge(self, local: np.ndarray) -> str | None:
        energy = max(float(_locked_share(motion, self.elements)) for motion in local)
        return _verdict("cantilever", energy, np.abs(local[..., 2::3]).max(), (_USE_EXACT,) * 2)


@kernel
def _panel_energies(local: Float[Array, "elements 48"], elements: PanelElement) -> list[Array]:
    """Each element's energy that it cannot relieve, all its energy, and its steepest slope."""
    quadratic, cubic = _onto_degree(2), _onto_degree(3)
    spans = np.kron(quadratic, cubic), np.kron(cubic, quadratic), np.kron(cubic, cubic)
    beyond = (np.eye(25) - np.stack(spans)).astype(local.dtype)

    def one(displacement: Array, element: PanelElement) -> list[Array]:
        w_x, w_y = panel_elements.fields(displacement, element, "x", "y")[2]
        roots = jnp.sqrt(element.modulus * element.thickness * panel_elements.areas(element))
        stretch = roots[None] * jnp.stack([w_x**2, w_y**2, 2**0.5 * w_x * w_y]) / 2
        locked = jnp.einsum("sgh,sh->sg", beyond, stretch)
        terms = locked, panel_elements.panel_strains(displacement, element)
        return [*(jnp.sum(part**2) for part in terms), jnp.hypot(w_x, w_y).max()]

    return map_over_elements(one, local, elements, entries=1024)


def _smoothed(local: Float[np.ndarray, "along across 48"], elements: PanelElement) -> np.ndarray:
    """The same deflections of the nodes, with the slopes of a spline through them."""
    from scipy.interpolate import CubicSpline  # Slow to import, and seldom needed.

    def slopes(values: np.ndarray, axis: int) -> np.ndarray:
        places = elements[axis][0] * np.arange(values.shape[axis])  # Its length, or its width.
        return CubicSpline(places, values, axis)(places, 1)

    nodal = panel_elements.by_node(local)
    deflection = nodal[:, :, 2]
    deflection[..., 0, 1] = slopes(deflection[..., 0, 0], 0)
    deflection[..., 1, :] = slopes(deflection[..., 0, :], 1)
    corners = nodal[:-1, :-1], nodal[:-1, 1:], nodal[1:, :-1], nodal[1:, 1:]
    return np.stack(corners, 2)


class FreeEdgeLocking(Limit):
    def _measure(self, local: Float[np.ndarray, "along across 48"]) -> tuple[float, float]:
        # A locked panel escapes into a shape with kinked curvature, so try the smooth one as well.
        (locked, energy, slope), (avoided, _, _) = (
            map(np.asarray, _panel_energies(on_device(shape.reshape(-1, 48)), self.elements))
            for shape in (local, _smoothed(local, self.elements))
        )
        return _CONTINUITY * max(locked.sum(), avoided.sum()) / (energy.sum() or 1), slope.max()

    def judge(self, local: np.ndarray) -> str | None:
        energy, slope = np.max(list(map(self._measure, local)), 0)
        remedies = "Use more `elements`.", "Model it with `models.solid`, on a `models.box`."
        return _verdict("panel with free edges", energy, slope, remedies)
