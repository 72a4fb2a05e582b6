"""A load that depends on the displacement, against SciPy and the closed forms of an electrode."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import ssmjax as sj
from ssmjax import io

PLATE, BALANCE = sj.System([[1.0]], [[1.0]], [[0.1]]), sj.HarmonicBalance(8)


def electrode(amplitude, frequency=0.9, gap=1.0, ripple=0.2, shape=(0.0,)):
    def waveform(phase):
        return (1 + ripple * jnp.cos(phase)) ** 2

    return sj.Forcing(amplitude, frequency, shape, waveform, modulation=lambda q: (gap - q) ** -2)


def integrated(times):
    def field(t, y):
        return y[1], 0.02 * (1 + 0.2 * np.cos(0.9 * t)) ** 2 / (1 - y[0]) ** 2 - y[0] - 0.1 * y[1]

    return solve_ivp(field, (0, times[-1]), [0, 0], "DOP853", times, rtol=1e-10, atol=1e-12).y[0]


@pytest.mark.parametrize("method", [BALANCE, pytest.param(sj.Shooting(), marks=pytest.mark.slow)])
def test_an_electrode_pulls_harder_as_its_gap_closes(method):
    settled = integrated(2 * np.pi / 0.9 * (60 + np.arange(200) / 200))
    for shape in ([0.0], None):
        orbit = sj.periodic_orbit(PLATE, electrode(0.02, shape=shape), method=method)
        assert orbit.rms == pytest.approx(np.sqrt(np.mean(settled**2)), rel=1e-4)


@pytest.mark.slow
def test_a_transient_follows_the_electrode_and_stops_at_pull_in():
    times = np.linspace(0, 10, 6)
    motion = sj.simulate(PLATE, electrode(0.02), times)
    np.testing.assert_allclose(motion.displacement[:, 0], integrated(times), atol=1e-7)
    with pytest.warns(sj.AccuracyWarning, match="pull-in"):
        assert not sj.simulate(PLATE, electrode(0.2), times).converged


@pytest.mark.filterwarnings("ignore:The Floquet multipliers")
def test_a_curve_that_ends_at_pull_in_says_so_and_stays_on_its_side():
    with pytest.warns(sj.AccuracyWarning, match="ends at pull-in"):
        branch = sj.forced_response(PLATE, electrode((0.0, 0.2), 3.0, ripple=1e-4), BALANCE)
    fold = branch.folds[0]
    assert (fold.amplitude, fold.rms) == pytest.approx((4 / 27, 1 / 3), rel=1e-5)
    assert branch.rms.max() < 1
    with pytest.warns(sj.AccuracyWarning, match="pull-in"):
        assert not sj.periodic_orbit(PLATE, electrode(0.2), method=BALANCE).converged


@pytest.mark.slow
def test_the_gradient_by_the_gap_is_that_of_the_static_deflection():
    def deflection(gap):
        forcing = electrode(0.1, 3.0, gap, ripple=1e-4, shape=None)
        return sj.periodic_orbit(PLATE, forcing, method=BALANCE).rms

    x = brentq(lambda x: x * (1 - x) ** 2 - 0.1, 0, 1 / 3)
    assert jax.grad(deflection)(1.0) == pytest.approx(-2 * x / (1 - 3 * x), rel=1e-5)


def test_a_saved_branch_asks_for_its_forcing(tmp_path):
    path, forcing = tmp_path / "branch.npz", electrode(0.02, (0.8, 1.0))
    branch = sj.forced_response(PLATE, forcing, BALANCE)
    io.save(path, branch)
    assert np.load(path)["kind"] == "modulated_branch"  # Which an older release refuses.
    io.save(path, bare := io.load(path))
    np.testing.assert_array_equal(bare.rms, branch.rms)
    with pytest.raises(sj.InputError, match=r"io\.load\(path, forcing="):
        bare.orbits_at(0.9)
    for other in (electrode(0.02, gap=1.1), sj.Forcing(0.02, 0.9)):
        with pytest.raises(sj.InputError, match="does not have the modulation"):
            io.load(path, forcing=other)
    (orbit,) = io.load(path, forcing=forcing).orbits_at(0.9)
    assert orbit.rms == pytest.approx(float(branch.orbits_at(0.9)[0].rms))


@pytest.mark.slow
def test_the_estimate_sees_what_a_modulation_does_to_an_omitted_mode():
    system = sj.System(np.eye(2), np.diag([1.0, 9.0]), 0.1 * np.eye(2))
    forcing = sj.Forcing(0.05, 0.8, [1, 0], modulation=lambda q: jnp.sin(2 * q[::-1]) + q**2)
    model = sj.project(system, [0])
    reduced, whole = (sj.periodic_orbit(x, forcing, method=BALANCE) for x in (model, system))
    estimate = sj.estimate_error(system, model, forcing, reduced)
    assert estimate.error == pytest.approx(float(sj.relative_error(reduced, whole)), rel=0.01)


def test_selection_goes_by_the_value_at_rest_or_else_by_the_slope():
    system = sj.System(np.eye(2), np.diag([1.0, 9.0]), 0.1 * np.eye(2))
    for pull in (lambda q: jnp.exp(q) * np.arange(2), lambda q: jnp.sin(q) * np.arange(2)):
        assert sj.select_modes(system, sj.Forcing(0.1, 2.1, modulation=pull)).initial == (1,)


@pytest.mark.parametrize(
    ("pull", "words"),
    [
        (lambda q: q.sum(), "one entry for each physical DOF"),
        (lambda q, v: q, "could not trace the modulation"),
        (lambda q: np.sin(q), "could not trace the modulation"),
        (lambda q: 1 / q, "infinite at rest"),
    ],
)
def test_a_bad_function_is_refused(pull, words):
    with pytest.raises(sj.InputError, match=words):
        sj.Forcing(1.0, 1.0, [0.0, 0.0], modulation=pull)


def test_a_jump_is_warned_of():
    with pytest.warns(sj.AccuracyWarning, match="may jump"):
        sj.Forcing(1.0, 1.0, [0.0], modulation=jnp.sign)
