"""Gaps, one-sided springs and friction. Right values are settled integrations by SciPy's DOP853."""

import warnings

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pytest import approx
from scipy.integrate import solve_ivp

import ssmjax as sj
from ssmjax.forces.switches import softened
from tests.helpers import METHODS, central_difference, oscillator, rms_values, state_of

pytestmark = pytest.mark.optimised


def rough(damping, cubic=0.0, stop=0.0, gap=0.0, friction=0.0):
    """One program for every kind of force, so that it is compiled once."""
    numbers = jnp.array([cubic, stop, gap, friction])

    def force(q, v):
        return (
            numbers[0] * q**3
            + numbers[1] * jnp.maximum(q - numbers[2], 0)
            + numbers[3] * jnp.sign(v)
        )

    return oscillator(damping, force)


@pytest.mark.parametrize(
    "force",
    [
        lambda q, v: jnp.sign(v) + jnp.abs(q),
        lambda q, v: jnp.where((q > 0) & ~(q > 9), 2.0, -1.0) + jnp.minimum(v, 0),
        lambda q, v: (q < 0) * 3.0 + jax.nn.relu(v) + jnp.clip(q, -0.05, 5),
        lambda q, v: jax.lax.cond(v[0] > 0, lambda: q * 0 + 1, lambda: q * 0 - 2),
    ],
)
def test_a_softened_force_is_the_average_over_the_interval(force):
    point, change = jnp.array([0.02]), jnp.array([0.2])
    states = 0.02 + 0.2 * (np.arange(2000) / 2000 - 0.49975)
    expected = jax.vmap(force)(states[:, None], states[:, None]).mean()
    assert softened(force, point, point, change, change)[0] == approx(float(expected), abs=2e-3)


def test_coulomb_friction_has_its_orbit_and_multipliers():
    orbit = sj.periodic_orbit(rough(0.02, friction=0.1), sj.Forcing(0.2, 0.9))
    assert orbit.rms == approx(0.551474, rel=1e-5)
    # Each reversal multiplies the determinant by the ratio of the accelerations after and before.
    times = np.linspace(0, float(orbit.period), 20001)
    top = times[np.argmax(orbit.displacement(times)[:, 0])]
    pull = orbit.displacement(top)[0] - 0.2 * np.cos(0.9 * top)
    expected = np.exp(-0.02 * orbit.period) * ((pull - 0.1) / (pull + 0.1)) ** 2
    assert np.prod(orbit.multipliers).real == approx(float(expected), rel=1e-3)


def test_friction_that_sticks():
    """The mass rests for part of each period. The reference smooths the friction very slightly."""

    def rate(t, y):
        return y[1], 0.13 * np.cos(0.3 * t) - 0.02 * y[1] - y[0] - 0.1 * np.tanh(y[1] / 1e-7)

    orbit = sj.periodic_orbit(rough(0.02, friction=0.1), sj.Forcing(0.13, 0.3))
    times = np.linspace(0, float(orbit.period), 41)
    settled = solve_ivp(
        rate, (0, 3 * times[-1]), [0, 0], "LSODA", times + 2 * times[-1], rtol=1e-9, atol=1e-12
    )
    np.testing.assert_allclose(orbit.displacement(times)[:, 0], settled.y[0], atol=2e-5)


def test_a_one_sided_spring():
    orbit = sj.periodic_orbit(rough(0.05, stop=3.0), sj.Forcing(0.1, 1.3))
    assert orbit.rms == approx(0.732832, rel=1e-5)


def test_a_jump_is_refused_with_a_solver_that_would_miss_it():
    with pytest.raises(sj.InputError, match="jump"):
        method = sj.Shooting(solver=diffrax.Tsit5())
        sj.periodic_orbit(rough(0.02, friction=0.1), sj.Forcing(0.2, 0.9), method=method)


@pytest.mark.slow
def test_the_gradient_sees_the_jump():
    def rms(damping):
        return sj.periodic_orbit(rough(damping, friction=0.1), sj.Forcing(0.2, 0.9)).rms

    assert jax.grad(rms)(0.02) == approx(central_difference(rms, 0.02, 2e-3), rel=1e-3)


@pytest.mark.slow
def test_steep_smoothed_friction():
    system = oscillator(0.02, lambda q, v: 0.1 * jnp.tanh(v / 1e-3))
    assert sj.periodic_orbit(system, sj.Forcing(0.2, 0.9)).rms == approx(0.551375, rel=1e-5)


@pytest.mark.slow
def test_harmonic_balance_states_its_error_at_a_jump():
    system, forcing = rough(0.02, friction=0.1), sj.Forcing(0.2, 0.9)
    with pytest.warns(sj.AccuracyWarning, match="converges slowly"):
        orbit = sj.periodic_orbit(system, forcing, method=sj.HarmonicBalance(max_harmonics=16))
    assert (
        0.2
        < sj.relative_error(orbit, sj.periodic_orbit(system, forcing)) / orbit.error_estimate
        < 1.2
    )


@pytest.mark.slow
@METHODS
def test_a_spring_behind_a_gap(method):
    stiffness = np.array([[1.0, -1.0], [-1.0, 2.0]])

    def stop(q, v):
        return jnp.array([100.0, 0.0]) * jnp.maximum(q[0] - 1, 0)

    system = sj.System(np.eye(2), stiffness, 0.03 * stiffness, stop, load=[0.0, 1.0])
    branch = sj.forced_response(system, sj.Forcing(0.1, (0.5, 0.8)), method)
    assert branch.complete and len(branch.folds) == 2
    assert rms_values(branch, 0.635)[-1] == approx(0.853998, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_every_orbit_that_a_transient_settles_on_is_on_the_branch(seed):
    random = np.random.default_rng(seed)
    kinds = [
        {"stop": random.uniform(2, 30), "gap": random.uniform(0.3, 0.8)},
        {"cubic": random.uniform(0.3, 1), "friction": random.uniform(0.01, 0.04)},
        {"cubic": random.uniform(0, 0.3), "stop": random.uniform(0.5, 3), "friction": 0.02},
    ]
    system, amplitude = (
        rough(random.uniform(0.08, 0.12), **kinds[seed % 3]),
        random.uniform(0.15, 0.25),
    )
    low = random.uniform(0.9, 1.3)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sj.AccuracyWarning)
        branch = sj.forced_response(system, sj.Forcing(amplitude, (low, low + 0.4)))
    assert branch.complete
    settled = 0
    for frequency in low + random.uniform(0, 0.4, 2):
        stable = [state_of(orbit) for orbit in branch.orbits_at(frequency) if orbit.stable]
        for start in random.normal(size=(3, 2, 1)):
            times = np.array([0, 59, 60]) * 2 * np.pi / frequency
            motion = sj.simulate(
                system, sj.Forcing(amplitude, frequency), times, *start, tolerance=1e-6
            )
            _, before, end = np.hstack([motion.displacement, motion.velocity])
            if np.abs(end - before).max() < 1e-4:  # Otherwise it is no orbit of this period.
                settled += 1
                assert min(np.abs(end - state).max() for state in stable) < 2e-3
    assert settled
