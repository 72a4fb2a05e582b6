import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ssmjax as sj
from tests.helpers import METHODS, central_difference, duffing, random_matrices

NOMINAL = np.array([1.1, 1.2, 0.06, 0.9, 0.1, 1.0, 0.2])


def system_and_forcing(values, frequency=None):
    mass, stiffness, damping, cubic, amplitude, single, overtone = values
    system = sj.System([[mass]], [[stiffness]], [[damping]], lambda q, v: cubic * q**3, [1.0])

    def waveform(phase):
        return jnp.cos(phase) + overtone * jnp.sin(2 * phase)

    return system, sj.Forcing(amplitude, frequency or single, waveform=waveform)


def differences(function, point, step=1e-3):
    columns = [
        central_difference(lambda x, e=e: function(point + x * e), 0, step) for e in np.diag(point)
    ]
    return np.stack(columns, -1) / point


def check(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-5 * np.abs(expected).max())


def test_the_gradient_of_a_linear_orbit():
    def rms(damping):
        return sj.periodic_orbit(duffing(damping, 0), sj.Forcing(1.0, 0.9)).rms

    exact = jax.grad(lambda c: 1 / jnp.sqrt(2 * (0.19**2 + (0.9 * c) ** 2)))(0.1)
    check(jax.grad(rms)(0.1), exact)


@pytest.mark.slow
@METHODS
def test_an_orbit_by_every_parameter(method):
    def quantities(values):
        orbit = sj.periodic_orbit(*system_and_forcing(values), method=method)
        return jnp.concatenate([orbit.rms[None], orbit.displacement(0.7), orbit.velocity(0.7)])

    expected = differences(quantities, NOMINAL)
    check(jax.jacfwd(quantities)(NOMINAL), expected)
    check(jax.jit(jax.vmap(jax.jacrev(quantities)))(NOMINAL[None])[0], expected)


@pytest.mark.slow
@METHODS
def test_peak_folds_and_crossings_by_every_parameter(method):
    def quantities(values):
        branch = sj.forced_response(*system_and_forcing(values, (0.7, 2.0 * values[5])), method)
        peak, fold, middle = branch.peak(), branch.folds[1], branch.orbits_at(1.25)[1]
        return jnp.stack([peak.rms, peak.frequency, fold.frequency, fold.rms, middle.rms])

    expected = differences(quantities, NOMINAL)
    check(jax.jacrev(quantities)(NOMINAL), expected)


@pytest.mark.slow
def test_a_branchs_arrays_and_a_peak_at_its_end():
    def quantities(values):
        branch = sj.forced_response(duffing(values[0]), sj.Forcing(values[1], (0.6, values[2])))
        return jnp.stack([jnp.nanmax(branch.rms), branch.peak().rms, branch.rms[0]])

    point = np.array([0.05, 0.1, 1.1])
    expected = differences(quantities, point)
    check(jax.jacfwd(quantities)(point), expected)
    check(jax.jit(jax.jacrev(lambda x: quantities(x)[0]))(point), expected[0])


@pytest.mark.slow
def test_the_arch_by_thickness_and_rise():
    def quantities(values):
        model = sj.project(sj.models.beam(values[:10], values[10]), [0, 2, 16])
        branch = sj.forced_response(model, sj.Forcing(80.0, (115.0, 270.0)))
        peak = branch.peak()
        return jnp.stack([1e4 * peak.rms, peak.frequency, branch.folds[0].frequency])

    point = np.append(np.full(10, 7e-3), 5e-3)
    check(jax.jacrev(quantities)(point), differences(quantities, point, 3e-4))


@pytest.mark.slow
def test_a_whole_system_with_repeated_modes():
    change = random_matrices(np.random.default_rng(0), 2)[1]

    def displacement(x):
        system = sj.System(
            np.eye(2), np.eye(2) + x * change, sj.ModalDamping(0.05), lambda q, v: q**3
        )
        return sj.periodic_orbit(system, sj.Forcing(0.1, 0.8, [1.0, 0.3])).displacement(0.0)

    check(jax.jacrev(displacement)(0.0), central_difference(displacement, 0.0, 1e-3))


@pytest.mark.slow
def test_a_backbone_and_a_transient():
    def quantities(values):
        (orbit,) = sj.backbone(duffing(cubic=values[0]), 0, 1.0).orbits_at(values[1])
        motion = sj.simulate(duffing(cubic=values[0]), None, [0.0, 3.0], values[1:])
        return jnp.stack([orbit.frequency, motion.displacement[1, 0]])

    point = np.array([1.0, 0.6])
    check(jax.jacrev(quantities)(point), differences(quantities, point))


@pytest.mark.slow
def test_derivatives_that_are_not_provided_are_not_zero():
    def orbit(damping):
        return sj.periodic_orbit(duffing(damping), sj.Forcing(0.1, 0.9))

    assert np.isnan(jax.grad(lambda c: jnp.abs(orbit(c).multipliers[0]))(0.1))
    with pytest.raises(sj.InputError, match="first derivatives only"):
        jax.hessian(lambda c: orbit(c).rms)(0.1)


@pytest.mark.slow
def test_a_gradient_on_both_sides_of_the_longest_short_loop():
    """Up to 128 steps a derivative has a program of its own, which must take all of them."""

    def rms(amplitude, steps):
        linear = sj.System([[1.0]], [[1.0]], [[0.1]], load=[1.0])
        return sj.periodic_orbit(linear, sj.Forcing(amplitude, 1.2), method=sj.Shooting(steps)).rms

    for steps in (128, 129):
        assert jax.grad(rms)(0.3, steps) == pytest.approx(
            0.5**0.5 / abs(1 - 1.44 + 0.12j), rel=1e-6
        )
