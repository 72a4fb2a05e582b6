"""What the accuracy of `reduce` covers: side branches, the mean, and each kind of force."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ssmjax as sj
from benchmarks._structures import beside_whole
from ssmjax.reduction import side_branches


def errors(model, system, forcing):
    """The estimate for one orbit, and the truth."""
    orbit = sj.periodic_orbit(model, forcing)
    truth = sj.relative_error(orbit, sj.periodic_orbit(system, forcing))
    return float(sj.estimate_error(system, model, forcing, orbit).error), float(truth)


def twins():
    """A repeated pair, as in a square panel, and the stretching of each and of both together."""
    stiffness = np.diag([1.0, 1.0, 400, 500, 600])

    def energy(q):
        x, y = q[:2]
        stretch = q[2:] + jnp.array([0.05 * x * x, 0.01 * x * y, 0.05 * y * y])
        return stretch @ stiffness[2:, 2:] @ stretch / 2 + (x * x + y * y + 1) ** 2 / 4

    def force(q, v):
        return jax.grad(energy)(q) - stiffness @ q

    return sj.System(np.eye(5), stiffness, 0.01 * np.eye(5) + 1e-3 * stiffness, force, np.eye(5)[0])


@pytest.mark.slow
def test_the_stable_branch_that_breaks_symmetry_is_covered_or_said_not_to_be(monkeypatch):
    system, forcing = twins(), sj.Forcing(0.01, (0.9, 1.4))
    model = sj.reduce(system, forcing, 0.02)
    points = sj.forced_response(model, forcing).bifurcations
    start = next(point for point in points if point.kind == "branch_point")
    orbits = sj.forced_response(model, forcing, start=start).orbits_at(1.08)
    assert max(orbit.rms for orbit in orbits) == pytest.approx(0.41012, rel=0.02)
    assert "includes stable orbits on side branches" in model.message

    monkeypatch.setattr(side_branches, "_MOST_BRANCHES", 0)
    assert "does not cover the side branches" in sj.reduce(system, forcing, 0.02).message


def test_a_constant_load_does_not_hide_the_motion_about_the_mean():
    """The second mode is 0.1% of the rms, and a tenth of the swing."""
    system = sj.System(np.eye(3), np.diag([1.0, 9.0, 400.0]), sj.ModalDamping(0.05))

    def waveform(phase):
        return jnp.array([100.0, 0, 0]) + jnp.array([1.0, 1.0, 1e-3]) * jnp.cos(phase)

    forcing = sj.Forcing(1.0, 0.5, waveform=waveform)
    model = sj.project(system, [0])
    found = sj.estimate_error(system, model, forcing, sj.periodic_orbit(model, forcing))
    assert found.error == pytest.approx(abs(0.75 + 0.05j) / abs(8.75 + 0.15j), rel=1e-3)
    assert sj.reduce(system, forcing).modes == (0, 1)


def test_the_estimate_under_an_unbalance_and_a_modulation(three_mass):
    model, coupling = sj.project(three_mass, [0, 2]), np.array([[1, 6, 0], [6, 0, 0], [0, 0, 1.0]])
    forcing = sj.Forcing(0.004, 1.8, power=2, modulation=5 * coupling)
    estimate, truth = errors(model, three_mass, forcing)
    assert estimate == pytest.approx(truth, rel=0.05)
    assert truth > 1.5 * errors(model, three_mass, sj.Forcing(0.004, 1.8, power=2))[1]


def stretched(scale=1.0):
    """An oscillator that stretches a stiff mode, and an idle one between them."""
    quadratic = [[2, 0, 0], [0, 0, 2]], [1.0, 2.0]
    force = sj.Polynomial(quadratic, ([[0, 0, 0, 0]], [1.0]))
    return sj.System(
        np.eye(3), scale * np.diag([1.0, 7.0, 100]), sj.Rayleigh(0.05), force, [1.0, 0, 0]
    )


def test_the_shift_of_a_fold_under_an_unbalance():
    system, forcing = stretched(), sj.Forcing(0.04, (0.8, 1.8), power=2)
    model = sj.project(system, [0])
    branch = sj.forced_response(model, forcing)
    found = sj.estimate_error(system, model, forcing, branch)
    pairs = zip(sj.forced_response(system, forcing).folds, branch.folds, strict=True)
    shifts = [abs(true.frequency / own.frequency - 1) for true, own in pairs]
    assert len(shifts) == 2
    np.testing.assert_allclose(found.errors[found.at_fold], shifts, rtol=0.1)


@pytest.mark.slow
def test_a_parametric_resonance_that_is_born_from_rest():
    system = stretched()
    forcing = sj.Forcing(0.3, (1.7, 2.4), np.zeros(3), modulation=np.diag([1.0, 0, 0]))
    model = sj.reduce(system, forcing, 3e-3)
    assert (model.modes, model.accurate) == ((0, 2), True)
    assert "includes stable orbits on side branches" in model.message


@pytest.mark.slow
def test_about_a_preload(arch):
    loaded, forcing = sj.preload(arch, 300 * arch.load), sj.Forcing(80.0, 150.0)
    model = sj.reduce(loaded, forcing, 3e-3)
    estimate, truth = errors(model, loaded, forcing)
    assert model.size < 8 and truth < 3e-3
    assert estimate == pytest.approx(truth, rel=0.2)
    assert sj.select_modes(loaded, forcing).rounds[0].added


@pytest.mark.slow
@pytest.mark.parametrize(
    "contact",
    [lambda q, v: 0.5 * jnp.maximum(q[0] - 0.2, 0), lambda q, v: 0.03 * jnp.sign(v[0])],
    ids=["gap", "friction"],
)
def test_forces_with_a_kink_or_a_jump(contact):
    stiffness, tip = 20 * (2 * np.eye(4) - np.eye(4, k=1) - np.eye(4, k=-1)), np.eye(4)[0]
    stiffness[0, 0] /= 2
    system = sj.System(
        np.eye(4), stiffness, sj.Rayleigh(0.1), lambda q, v: tip * contact(q, v), tip
    )
    forcing = sj.Forcing(0.3, 1.5)
    model = sj.reduce(system, forcing, 0.02)
    estimate, truth = errors(model, system, forcing)
    assert model.accurate and model.size < 4 and truth < 0.02
    assert estimate == pytest.approx(truth, rel=0.2)


@pytest.mark.slow
def test_a_dof_without_mass():
    stiffness = np.array([[2.0, -1, 0], [-1, 30, -20], [0, -20, 60]])
    force, damping = sj.Polynomial(cubic=([[1, 1, 1, 1]], [300.0])), sj.Rayleigh(0.1)
    system = sj.System(np.diag([1.0, 0, 1]), stiffness, damping, force, [1, 3, 0])
    forcing = sj.Forcing(1.0, 0.9)
    model = sj.reduce(system, forcing, 1e-3)
    assert beside_whole(system, sj.periodic_orbit(model, forcing), forcing) < 1e-3


def test_the_stress_error_of_a_linear_system_is_that_of_its_energy():
    squares = np.array([1.0, 400, 900])
    system = sj.System(np.eye(3), np.diag(squares), sj.Rayleigh(0.1), load=[1.0, 1.0, 0])
    model = sj.reduce(system, sj.Forcing(1.0, 0.5))
    energies = squares / np.abs(squares - 0.25 + 0.05j) ** 2
    assert model.modes == (0,)
    assert model.stress_error == pytest.approx(np.sqrt(energies[1] / energies[0]), rel=1e-3)
    assert "Stress has an estimated error of 0.038" in str(model)


def test_a_gradient_passes_through():
    def frequency(scale):
        return sj.reduce(stretched(scale), sj.Forcing(0.01, 0.5)).frequencies[0]

    assert jax.grad(frequency)(1.0) == pytest.approx(0.5)
