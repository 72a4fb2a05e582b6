"""A vector 10,000 times above the forcing and almost undamped, against the rigid limit."""

import jax
import numpy as np
import pytest
from pytest import approx

import ssmjax as sj
from tests.helpers import METHODS, central_difference, direct_period, state_of

pytestmark = pytest.mark.optimised

DAMPING, FORCE = 0.02, 0.012


def bead(curvature=0.5, damping=None):
    """A stiff spring holds a mass on the parabola `y = -curvature x^2`."""

    def force(q, v):
        return jax.grad(lambda q: 1e8 * curvature * q[0] ** 2 * (q[1] + curvature * q[0] ** 2 / 2))(
            q
        )

    return sj.System(np.eye(2), np.diag([1, 1e8]), damping or sj.Rayleigh(DAMPING), force, [1.0, 0])


def on_the_parabola(frequency):
    def accelerate(t, x, v):
        return (FORCE * np.cos(frequency * t) - x - x * v**2) / (1 + x**2) - DAMPING * v

    return accelerate


@pytest.mark.slow
@METHODS
def test_orbits_folds_and_multipliers(method):
    branch = sj.forced_response(bead(), sj.Forcing(FORCE, (0.9, 1.05)), method)
    assert [found.kind for found in branch.bifurcations] == ["fold", "fold"]
    frequency = float(sum(fold.frequency for fold in branch.folds) / 2)
    orbits = branch.orbits_at(frequency)
    assert [bool(orbit.stable) for orbit in orbits] == [True, False, True]
    for orbit in orbits:
        start = state_of(orbit)[::2]
        end, monodromy = direct_period(on_the_parabola(frequency), start, float(orbit.period), True)
        np.testing.assert_allclose(end, start, atol=5e-5)
        expected = np.sort_complex(np.linalg.eigvals(monodromy))
        np.testing.assert_allclose(np.sort_complex(orbit.multipliers[:2]), expected, atol=1e-3)


@pytest.mark.slow
def test_a_damped_model_is_found_to_be_stiff_on_the_way():
    """The fast vector dies out within a period, so nothing marks the model at the start."""
    system, forcing = bead(damping=sj.Rayleigh(DAMPING, 1e-7)), sj.Forcing(FORCE, 0.97)
    orbit, other = (
        sj.periodic_orbit(system, forcing, method=m) for m in (sj.Shooting(), sj.HarmonicBalance())
    )
    assert sj.relative_error(orbit, other) < 1e-4
    np.testing.assert_allclose(*(np.abs(x.multipliers[:2]) for x in (orbit, other)), atol=1e-3)


@pytest.mark.slow
def test_a_gradient_and_a_transient():
    def rms(curvature):
        return sj.periodic_orbit(bead(curvature), sj.Forcing(FORCE, 0.98)).rms

    assert jax.grad(rms)(0.5) == approx(central_difference(rms, 0.5, 5e-3), rel=1e-3)
    with pytest.warns(sj.AccuracyWarning, match="initial displacement was changed"):
        motion = sj.simulate(bead(), sj.Forcing(FORCE, 0.98), [0, 9], [0.4, 0], [0.1, 0])
    x, _ = direct_period(on_the_parabola(0.98), np.array([0.4, 0.1]), 9)
    np.testing.assert_allclose(motion.displacement[1], [x, -0.5 * x**2], atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("top", [30.0, 1e8], ids=["plain", "stiff"])
def test_a_high_mode_is_pumped_by_a_harmonic_that_the_orbit_lacks(top):
    """The orbit is `x = cos t` alone, and the 20th harmonic of `cos(20 x)` pumps the mode at 10."""

    def force(q, v):
        return 2 * q[1] * (jax.numpy.cos(20 * q[0]) - 1) * np.eye(3)[1]

    def alone(t, z, v):
        return -(101.67 + 2 * (np.cos(20 * np.cos(t)) - 1)) * z - 0.02 * v

    stiffness, damping = np.diag([2.0, 101.67, top]), np.diag([1e-4, 0.02, 0.02])
    system = sj.System(np.eye(3), stiffness, damping, force, [1.0, 0, 0])
    orbit = sj.periodic_orbit(system, sj.Forcing(1.0, 1.0), method=sj.HarmonicBalance())
    expected = np.abs(
        np.linalg.eigvals(direct_period(alone, np.zeros(2), 2 * np.pi, True)[1])
    ).max()
    assert len(orbit.coefficients) == 17 and expected > 1.01
    assert abs(orbit.multipliers[0]) == approx(expected, abs=1e-3) and not orbit.stable
