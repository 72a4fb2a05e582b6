"""The check of a selection's hardening, and a selection that is held while the design changes."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pytest import approx

import ssmjax as sj
from ssmjax import AccuracyWarning

EYE = np.eye(3)


def resonator(thickness, rise):
    silicon = {"length": 500.0, "width": 20.0, "youngs_modulus": 1.69e5, "density": 2.33e-3}
    beam = sj.models.beam(thickness, rise, 10, "clamped", **silicon)
    return sj.System(beam.mass, beam.stiffness, sj.Rayleigh(mass=1.32e-3), beam.force, beam.load)


def coupled(cubic=0.0, squares=(1.0, 9.5, 30.0), damping=None):
    """The potential is `x^2 (y + z) + cubic x^4 / 4`."""
    quadratic, tensor = np.zeros((3, 3, 3)), np.zeros((3, 3, 3, 3))
    quadratic[0, 0, 1:], quadratic[1:, 0, 0], tensor[0, 0, 0, 0] = 2, 1, cubic
    return sj.System(EYE, np.diag(squares), damping, sj.Polynomial(quadratic, tensor))


def softening(square):
    """What a slave of `coupled` takes from the coefficient: by its mean and its second harmonic."""
    return 2 / square + 1 / (square - 4)


def hardening(system, master):
    return float(sj.normal_form(system, [master], 3).coefficient((2, 1)).imag)


def test_the_difference_is_a_part_of_the_whole_coefficient_or_of_a_tenth_of_the_cubic():
    both = softening(9.5) + softening(30)
    found = sj.select_modes(coupled(1.0), initial=[0], max_modes=2)
    assert found.modes == (0, 1)
    assert found.hardening_error == approx(softening(30) / (1.5 - both))
    assert f"{found.hardening_error:.1%}" in str(found)
    with pytest.warns(AccuracyWarning, match="hardening.*`reduce`"):
        found = sj.select_modes(coupled(both / 1.5), initial=[0], max_modes=2)
    assert found.hardening_error == approx(softening(30) / (0.1 * both))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("system", "cause"),
    [
        (lambda: coupled(squares=(1.0, 4.0, 30.0)), "resonance at order 2"),
        (lambda: sj.System(EYE, np.diag([1.0, 9, 30]), None, lambda q, v: q[0] ** 3 + 0 * q), "3"),
        (lambda: sj.System(EYE, np.diag([1.0, 8, 30]), None, lambda q, v: abs(q) ** 3), "order 3"),
        (lambda: coupled(damping=0.1 * np.ones((3, 3))), "proportional"),
        (lambda: coupled(damping=sj.Rayleigh(mass=3.0)), "do not oscillate"),
    ],
)
def test_without_a_normal_form_the_check_is_skipped(system, cause):
    found = sj.select_modes(system(), initial=[0], drop_damping_coupling=True)
    assert found.hardening_error is None
    assert "skipped" in str(found) and cause in str(found)


@pytest.mark.slow
def test_the_master_that_is_driven_most_is_checked_with_its_velocities():
    def force(q, v):
        back = q[1] * v[0] + v[1] * q[2] + v[1] * v[2] + q[1] * v[1] ** 2 + 9 * jnp.sin(q[1]) ** 3
        return jnp.array([3 * v[1] ** 2 + q[1] * v[1], back, q[1] ** 2 + 2 * q[1] * v[1]])

    system = sj.System(EYE, np.diag([1.0, 2.3, 30.0]), sj.Rayleigh(0.1, 0.02), force)
    forcing = sj.Forcing(0.1, (1.3, 1.7), [2.0, 1.0, 0.0])
    found = sj.select_modes(system, forcing, initial=[0, 1], max_modes=2)
    model = sj.project(system, found)
    kept = hardening(sj.System(np.eye(2), model.stiffness, model.damping, model.force), 1)
    assert found.hardening_error == approx(abs(kept / hardening(system, 1) - 1))
    pump = sj.Forcing(0.1, 3.0, np.zeros(3), modulation=EYE)
    pumped = sj.select_modes(system, pump, initial=[0, 1], max_modes=2)
    assert pumped.hardening_message == found.hardening_message


@pytest.mark.slow
def test_a_shallow_arch_is_warned_of_but_reduce_does_not_check(sparse, monkeypatch, tmp_path):
    arch = resonator(3.0, 1.0)
    with pytest.warns(AccuracyWarning, match="reduce"):
        found = sj.select_modes(arch, initial=[0], sparse=sparse)
    model = sj.project(arch, found)
    kept = hardening(sj.System(np.eye(2), model.stiffness, model.damping, model.force), 0)
    assert found.modes == (0, 2)
    assert found.hardening_error == approx(kept / hardening(arch, 0) - 1) == approx(0.78, abs=0.005)
    sj.io.save(tmp_path / "selection.npz", found)
    assert str(sj.io.load(tmp_path / "selection.npz")) == str(found)
    monkeypatch.setattr("ssmjax.selection.algorithm.check_hardening", None)
    assert sparse or sj.reduce(sj.models.three_mass(), sj.Forcing(0.02, 1.8), 0.025).accurate


@pytest.mark.slow
def test_a_held_selection_keeps_an_axial_mode_that_a_bending_mode_passes():
    selection = sj.select_modes(resonator(3.0, 0.0), sj.Forcing(1e-4, (0.64, 0.70)))
    thinner = resonator(2.9, 0.0)
    assert 16 in selection.modes and 17 not in selection.modes
    model = sj.project(thinner, selection)
    assert 17 in model.modes and 16 not in model.modes
    np.testing.assert_allclose(model.force.cubic, sj.project(thinner, model.modes).force.cubic)
    assert sj.project(thinner, selection.modes).modes == selection.modes


def turned(second, angle=0.0):
    """`coupled`, with another second stiffness, and its two slaves mixed."""
    c, s = jnp.cos(angle), jnp.sin(angle)
    turn = jnp.array([[1, 0, 0], [0, c, -s], [0, s, c]])
    stiffness = turn @ jnp.diag(jnp.array([1.0, second, 30.0])) @ turn.T
    return sj.System(EYE, stiffness, sj.ModalDamping([0.01, 0.02, 0.03]), coupled(1.0).force)


@pytest.mark.slow
def test_a_held_selection_is_followed_under_grad_and_jit():
    selection = sj.select_modes(turned(9.5), initial=[0], max_modes=2)

    def frequency(second, angle=0.0, held=selection):
        return sj.project(turned(second, angle), held).frequencies[1]

    model = sj.project(turned(36.0), selection)
    assert model.modes == (0, 2) and model.damping[1, 1] == approx(2 * 0.03 * 6)
    for transform in (lambda f: f, jax.jit):
        assert transform(jax.value_and_grad(frequency))(36.0) == approx((6, 1 / 12))
    assert frequency(36.0, held=sj.project(turned(9.5), [0, 1])) == approx(6)
    assert frequency(36.0, held=selection.modes) == approx(30**0.5)
    with pytest.warns(AccuracyWarning, match=r"index 1 .* only 58%.*follow_modes"):
        jax.grad(frequency)(36.0, 0.7)
    assert sj.project(turned(36.0, 0.7), sj.project(turned(9.5), [0, 1, 2])).modes == (0, 2, 1)


@pytest.mark.slow
def test_a_lost_shape_is_nan_under_jit(three_mass):
    held = dataclasses.replace(sj.project(three_mass, [0]), shapes=jnp.ones((3, 1)))
    assert np.isnan(jax.jit(lambda held: sj.project(three_mass, held).force.cubic)(held)).all()


def test_a_selection_without_shapes_warns_on_another_system():
    old = dataclasses.replace(sj.select_modes(coupled(1.0), initial=[0], max_modes=2), shapes=None)
    assert sj.project(coupled(2.0), old).modes == (0, 1)
    with pytest.warns(AccuracyWarning, match="by their indices"):
        assert sj.project(coupled(squares=(1.0, 36.0, 30.0)), old).modes == (0, 1)
