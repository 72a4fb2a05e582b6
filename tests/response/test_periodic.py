import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import ssmjax as sj
from tests.helpers import (
    METHODS,
    METHODS_ONE_SLOW,
    direct_period,
    duffing,
    one_harmonic_rms,
    state_of,
)


@METHODS
def test_an_orbit_and_its_multipliers_against_scipy(method):
    orbit = sj.periodic_orbit(duffing(quadratic=0.3), sj.Forcing(0.2, 0.9), method=method)

    def accelerate(t, q, v):
        return 0.2 * np.cos(0.9 * t) - 0.05 * v - q - 0.3 * q**2 - q**3

    end, monodromy = direct_period(accelerate, state_of(orbit), 2 * np.pi / 0.9, tangents=True)
    np.testing.assert_allclose(end, state_of(orbit), atol=1e-4)
    expected = np.sort_complex(np.linalg.eigvals(monodromy))
    np.testing.assert_allclose(np.sort_complex(orbit.multipliers), expected, atol=1e-3)
    times = np.linspace(0, orbit.period, 64, endpoint=False).reshape(8, 8)
    assert orbit.displacement(times).shape == (8, 8, 1)
    assert orbit.rms == pytest.approx(np.sqrt(np.mean(np.square(orbit.displacement(times)))))
    assert orbit.stable
    assert orbit.converged


@METHODS_ONE_SLOW
def test_any_damping_and_a_vector_waveform_on_a_linear_system(method):
    mass, stiffness = np.array([[2, 0.5], [0.5, 1]]), np.array([[5.0, -2], [-2, 3]])
    damping = np.array([[0.5, 0.3], [-0.1, 0.05]])
    loads = {0: np.array([1.0, 0]), 1: np.array([0, -1j]), 3: np.array([0.5, 2])}

    def waveform(phase):
        return sum(load * jnp.exp(1j * k * phase) for k, load in loads.items()).real

    forcing = sj.Forcing(0.7, 0.8, waveform=waveform)
    orbit = sj.periodic_orbit(sj.System(mass, stiffness, damping), forcing, method=method)
    times, expected = np.linspace(0, 9, 7), 0
    for k, load in loads.items():
        s = 0.8j * k
        response = np.linalg.solve(mass * s**2 + damping * s + stiffness, 0.7 * load)
        expected += np.outer(np.exp(s * times), response).real
    np.testing.assert_allclose(orbit.displacement(times), expected, atol=5e-5)
    lower = -np.linalg.solve(mass, np.hstack([stiffness, damping]))
    poles = scipy.linalg.eigvals(np.vstack([np.eye(2, 4, 2), lower]))
    sizes = np.sort(np.exp(poles.real * 2 * np.pi / 0.8))[::-1]
    np.testing.assert_allclose(np.abs(orbit.multipliers), sizes, rtol=1e-8)


@pytest.mark.slow
@METHODS
def test_a_square_wave(method):
    forcing = sj.Forcing(1.0, 0.31, waveform=lambda phase: jnp.sign(jnp.sin(phase)))
    orbit = sj.periodic_orbit(duffing(cubic=0), forcing, method=method)
    k = np.arange(1, 20001, 2)
    amplitudes = 4 / np.pi / k / np.abs(1 - (0.31 * k) ** 2 + 0.05j * 0.31 * k)
    assert orbit.rms == pytest.approx(np.sqrt(np.sum(amplitudes**2) / 2), rel=1e-4)


@METHODS
@pytest.mark.parametrize("damping", [0.0, 0.05, 2.0, 30.0])
def test_an_orbit_at_rest_has_the_linear_multipliers(method, damping):
    orbit = sj.periodic_orbit(duffing(damping), sj.Forcing(0.0, 0.7), method=method)
    expected = np.exp(np.roots([1, damping, 1]).real.max() * 2 * np.pi / 0.7)
    assert abs(orbit.multipliers[0]) == pytest.approx(expected, abs=1e-8)
    assert (orbit.rms, orbit.stable) == (0, True)


@METHODS
def test_which_orbit_is_returned(method):
    def rms(force, guess=None):
        return sj.periodic_orbit(duffing(), sj.Forcing(force, 1.4), guess, method).rms

    small, _, large = one_harmonic_rms(0.2, 1.4)
    assert rms(0.2) == pytest.approx(small, rel=0.02)
    assert rms(-0.2) == pytest.approx(small, rel=0.02)
    assert rms(0.2, ([1.2], [0.6])) == pytest.approx(large, rel=0.03)
    assert rms(0.2, ([1e30], [0.0])) == pytest.approx(small, rel=0.02)
    # Beyond the fold only the large orbit is left, and the ramp passes two folds to reach it.
    assert rms(0.5) == pytest.approx(one_harmonic_rms(0.5, 1.4).item(), rel=0.03)


def test_an_undamped_resonance_has_no_orbit():
    with pytest.warns(sj.AccuracyWarning, match="No periodic orbit"):
        orbit = sj.periodic_orbit(duffing(0, 0), sj.Forcing(1.0, 1.0))
    assert not orbit.converged
    assert np.isnan(orbit.rms)
    assert np.isnan(orbit.displacement(0.0)).all()


@pytest.mark.slow
def test_failure_under_vmap_is_nan_and_spoils_no_neighbour():
    orbits = jax.vmap(lambda w: sj.periodic_orbit(duffing(0, 0), sj.Forcing(1.0, w)))(
        jnp.array([1, 1.5])
    )
    assert orbits.converged.tolist() == [False, True]
    np.testing.assert_allclose(orbits.rms, [np.nan, 0.8 / 2**0.5], rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("method", [sj.Shooting(8), sj.HarmonicBalance(1)])
def test_a_fixed_resolution_warns_when_coarse(method):
    with pytest.warns(sj.AccuracyWarning, match="too coarse"):
        sj.periodic_orbit(duffing(), sj.Forcing(0.5, 1.0), method=method)


def test_bad_calls_are_named(three_mass):
    free = sj.System(np.eye(2), [[1, -1], [-1, 1]], load=[1, 0])
    for call, message in [
        (lambda: sj.periodic_orbit(free, sj.Forcing(1, 1)), "rigid-body"),
        (lambda: sj.periodic_orbit(three_mass, sj.Forcing(1, (1, 2))), "forced_response"),
        (lambda: sj.forced_response(three_mass, sj.Forcing(1, 1)), "periodic_orbit"),
        (lambda: sj.periodic_orbit(three_mass, sj.Forcing(1, 1, [1, 2])), "length 2"),
        (lambda: sj.periodic_orbit(sj.System([[1]], [[1]]), sj.Forcing(1, 1)), "no load"),
        (lambda: sj.periodic_orbit(three_mass, sj.Forcing(1, 1), guess=3), "pair"),
        (
            lambda: sj.periodic_orbit(three_mass, sj.Forcing(1, 1), method=sj.Shooting),
            r"Shooting\(\)",
        ),
        (lambda: sj.backbone(sj.project(three_mass, [0, 2]), 1, 1.0), "out of range"),
    ]:
        with pytest.raises(sj.InputError, match=message):
            call()


@pytest.mark.slow
@pytest.mark.parametrize("solver", [diffrax.Heun(), diffrax.HalfSolver(diffrax.Bosh3())])
def test_another_solver_has_a_true_error_estimate(solver):
    forcing, method = sj.Forcing(0.1, 1.0), sj.Shooting(solver=solver, tolerance=1e-4)
    orbit = sj.periodic_orbit(duffing(), forcing, method=method)
    exact = sj.periodic_orbit(duffing(), forcing, method=sj.Shooting(tolerance=1e-9))
    assert sj.relative_error(orbit, exact) <= 1.5 * orbit.error_estimate


@pytest.mark.parametrize("solver", [diffrax.KenCarp4(), diffrax.SemiImplicitEuler()])
def test_a_solver_of_split_equations_is_refused_by_name(solver):
    for each in (solver, diffrax.HalfSolver(solver)):
        with pytest.raises(sj.InputError, match=type(solver).__name__):
            sj.Shooting(solver=each)


def test_a_resolution_past_the_limit_is_refused_at_once():
    for method, setting in (sj.HarmonicBalance, "harmonics"), (sj.Shooting, "steps"):
        with pytest.raises(sj.InputError, match=f"{setting} is 1,000,000,000,000, over the limit"):
            method(10**12)
        assert method(max_steps=10**12).max_steps == 2**24
