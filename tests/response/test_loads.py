"""Responses to any kind of load and force, against closed forms and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import ssmjax as sj
from ssmjax import io
from ssmjax.system import Load, ModalLoad
from tests.helpers import METHODS_ONE_SLOW, direct_period, duffing, state_of


class Pulse(Load):
    """A narrow triangle after a long quiet: a kind of load that the package does not know."""

    height: jax.Array
    times: jax.Array

    @property
    def strength(self):
        return self.height

    @property
    def corners(self):
        return self.times

    def functions(self, time):
        return jnp.interp(time, self.times, jnp.array([0.0, 1.0, 0.0]))[None]

    def project(self, vectors, default):
        return ModalLoad((default @ vectors)[None])


def test_a_new_kind_of_load_is_simulated_and_its_pulse_is_not_stepped_over():
    corners, times = np.array([20.0, 20.001, 20.003]), np.array([0.0, 10.0, 21.0, 25.0])

    def motion(height):
        pulse = Pulse(height, jnp.asarray(corners))
        return sj.simulate(duffing(0, 0, stiffness=4.0), pulse, times).displacement[:, 0]

    # Each change of the load's slope starts the response to a ramp.
    bends, since = np.array([1000, -1500, 500]), np.maximum(times[:, None] - corners, 0)
    exact = (since - np.sin(2 * since) / 2) @ bends / 4
    np.testing.assert_allclose(motion(jnp.array(3.0)), 3 * exact, rtol=1e-6, atol=1e-14)


def test_a_modulated_unbalance_is_simulated_from_a_late_start():
    forcing = sj.Forcing(0.2, 1.3, waveform=jnp.sin, power=2, modulation=[[0.7]])

    def field(t, y):
        drive = 0.2 * 1.3**2 * np.sin(1.3 * t) * (1 + 0.7 * y[0])
        return [y[1], drive - 0.05 * y[1] - y[0] - y[0] ** 3]

    expected = solve_ivp(field, (2, 9), [0.3, 0], rtol=1e-11, atol=1e-13).y[:, -1]
    motion = sj.simulate(duffing(), forcing, [2, 9], [0.3])
    found = motion.displacement[-1, 0], motion.velocity[-1, 0]
    np.testing.assert_allclose(found, expected, atol=1e-6)


def test_a_forcing_gives_its_series_on_the_dofs():
    system = sj.System(np.eye(2), np.eye(2), load=[1.0, 2.0])
    np.testing.assert_array_equal(sj.Forcing(5.0, 1.0).series(system), [[0, 0], [1, 2], [0, 0]])
    each = sj.Forcing(5.0, 1.0, [3, 4], lambda x: jnp.stack([jnp.cos(x), jnp.sin(x)]))
    np.testing.assert_allclose(each.series(system), [[0, 0], [3, 0], [0, 4]], atol=1e-12)
    assert sj.Forcing(5.0, 4.0).period == pytest.approx(np.pi / 2)


def test_only_a_forcing_has_periodic_orbits():
    with pytest.raises(sj.InputError, match="The forcing is a Pulse"):
        sj.periodic_orbit(duffing(), Pulse(jnp.array(1.0), jnp.arange(3.0)))
    for call in (sj.simulate, lambda *x: sj.select_modes(*x[:2])):
        with pytest.raises(sj.InputError, match="The forcing is a float"):
            call(duffing(), 1.0, [0, 1])


def with_velocities():
    """`q^3 + 0.4 q^2 v + 0.2 q v`, as one polynomial."""
    quadratic, cubic = np.zeros((1, 2, 2)), np.zeros((1, 2, 2, 2))
    quadratic[0, 0, 1], cubic[0, 0, 0] = 0.2, [1, 0.4]
    return sj.Polynomial(quadratic, cubic)


def as_a_sum():
    return sj.Polynomial(cubic=np.ones((1, 1, 1, 1))) + (lambda q, v: (0.4 * q + 0.2) * q * v)


@METHODS_ONE_SLOW
@pytest.mark.parametrize("force", [with_velocities, as_a_sum])
def test_velocities_in_a_polynomial_and_the_terms_of_a_sum_all_act(tmp_path, force, method):
    def accelerate(t, q, v):
        return (0.5 * np.cos(1.2 * t) - 0.05 * v - q - q**3 - (0.4 * q + 0.2) * q * v) / 2

    system = sj.System([[2.0]], [[1.0]], [[0.05]], force(), [1.0])
    branch = sj.forced_response(system, sj.Forcing(0.5, (1.1, 1.3)), method)
    io.save(tmp_path / "branch.npz", branch)
    orbit = io.load(tmp_path / "branch.npz", model=system).orbits_at(1.2)[0]
    end, monodromy = direct_period(accelerate, state_of(orbit), float(orbit.period), tangents=True)
    np.testing.assert_allclose(end, state_of(orbit), atol=2e-4)
    np.testing.assert_allclose(orbit.multipliers.sum(), monodromy.trace(), atol=1e-3)
