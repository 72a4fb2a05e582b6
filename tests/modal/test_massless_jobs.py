"""Whole jobs on a singular mass, with the nonlinear force and the load on massless motions."""

import numpy as np
import pytest
from pytest import approx
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import ssmjax as sj
from tests.helpers import METHODS
from tests.lattices import lattice
from tests.structures import singular_mass

AMPLITUDE, FREQUENCY, DAMPING, CUBIC = 1.5, 0.9, 0.3, 2.0
FORCING = sj.Forcing(AMPLITUDE, FREQUENCY)
TIMES = np.linspace(0, 2 * np.pi / FREQUENCY, 17)


@pytest.fixture(scope="module")
def joint():
    """A mass, and a massless joint that has the load and a hardening spring."""
    force = sj.Polynomial(cubic=(np.array([[1, 1, 1, 1]]), np.array([CUBIC])))
    stiffness = [[2.0, -1.0], [-1.0, 2.0]]
    return sj.System(np.diag([1.0, 0.0]), stiffness, sj.Rayleigh(DAMPING), force, [0.0, 1.0])


@pytest.fixture(scope="module")
def exact():
    """Both displacements at given times from rest, with the joint's balance solved at each."""

    def follower(t, x):
        load = x + AMPLITUDE * np.cos(FREQUENCY * t)
        return brentq(lambda y: 2 * y + CUBIC * y**3 - load, -9, 9, xtol=1e-14)

    def rate(t, state):
        return state[1], follower(t, state[0]) - 2 * state[0] - DAMPING * state[1]

    span = 0, 21 * TIMES[-1]
    path = solve_ivp(rate, span, [0, 0], "DOP853", dense_output=True, rtol=1e-10, atol=1e-12).sol
    return lambda times: np.array([(path(t)[0], follower(t, path(t)[0])) for t in times])


def test_the_normal_form_has_the_condensed_hardening(joint):
    # With the joint at half the mass's displacement, the mass feels CUBIC / 16 of its cube.
    found = sj.normal_form(joint, [0], 3).coefficient((2, 1))
    damped = np.sqrt(1.5 - DAMPING**2 / 4)
    assert complex(found) == approx(1.5j * CUBIC / 16 / damped, rel=1e-6)


def test_curvature_is_the_limit_of_small_masses(sparse):
    def total(mass, sparse):
        manifold = sj.spectral_submanifold(lattice(mass=mass), [0], sparse=sparse)
        return float(sj.curvature(manifold).total)

    mass = singular_mass("lumped")
    assert total(mass, sparse) == approx(total(mass + 1e-9 * np.eye(144), False), rel=1e-6)


@pytest.mark.slow
@METHODS
def test_the_orbit_of_the_whole_system_and_of_all_its_modes(joint, exact, method):
    for model in (joint, sj.project(joint, [0])):
        orbit = sj.periodic_orbit(model, FORCING, method=method)
        assert orbit.stable
        assert np.asarray(orbit.displacement(TIMES)) == approx(
            exact(TIMES + 20 * TIMES[-1]), abs=1e-3
        )
        assert np.abs(orbit.multipliers).max() == approx(np.exp(-DAMPING / 2 * TIMES[-1]), rel=1e-2)


@pytest.mark.slow
def test_a_transient(joint, exact):
    found = np.asarray(sj.simulate(joint, FORCING, TIMES).displacement)
    assert found == approx(exact(TIMES), abs=1e-4)


@pytest.mark.slow
def test_reduce_keeps_the_massless_motion(joint, exact):
    orbit = sj.periodic_orbit(sj.reduce(joint, FORCING, 1e-3), FORCING)
    assert np.asarray(orbit.displacement(TIMES)) == approx(exact(TIMES + 20 * TIMES[-1]), abs=1e-3)
