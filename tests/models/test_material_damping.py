"""A viscous stress on the rate of the true strain."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pytest import approx

import ssmjax as sj
from tests.helpers import central_difference, direct_period, state_of

STEEL = 2.1e5, 0.3, 7.8e-9
BALANCE = sj.HarmonicBalance()
DAMPING = sj.MaterialDamping(0.01, 1000.0)
FIRST = 1087.08  # The cantilever's.

evaluate = eqx.filter_jit(lambda force, q, v: force(q, v))


def bar(damping=DAMPING, fixed="x0"):
    return sj.models.solid(sj.models.box((100.0, 10.0, 2.0), (6, 1, 1)), *STEEL, fixed, damping)


@functools.cache
def span():
    return sj.normal_form(bar(None), [0], 5)


def dissipation(system, q, v):
    """The power of the whole damping, and that of its linear part."""
    linear = v @ (system.C.matrix(system.M, system.K) @ jnp.asarray(v))
    viscous = evaluate(system.force, q, v) - evaluate(system.force, q, 0 * v)
    return float(linear + v @ viscous), float(linear)


def test_its_linear_part_has_the_stated_ratios():
    mass, stiffness = np.eye(3), np.diag([1.0, 4.0, 16.0])
    for frequency, ratios in ((2.0, [0.01, 0.02, 0.04]), ((1.0, 4.0), [0.02, 0.016, 0.02])):
        system = sj.System(mass, stiffness, sj.MaterialDamping(0.02, frequency))
        assert np.asarray(sj.modal_basis(system).damping_ratios) == approx(ratios)
        assert not system.force.uses_velocity


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [((-0.01, 1.0), "ratio"), ((0.01, 0.0), "frequency"), ((0.01, [1.0, 2, 3]), "or two")],
)
def test_bad_values_are_named(arguments, cause):
    with pytest.raises(sj.InputError, match=cause):
        sj.MaterialDamping(*arguments)


@pytest.mark.parametrize("speed", [1.0, 1e8])
def test_a_rigid_rotation_dissipates_nothing(speed):
    body = bar(fixed=None)
    nodes, axis = np.asarray(body.force.mesh.coordinates), np.array([1.0, 2, 2]) / 3
    turned = np.cos(2.0) * nodes + np.sin(2.0) * np.cross(axis, nodes)
    turned += (1 - np.cos(2.0)) * np.outer(nodes @ axis, axis)
    spin = np.cross(speed * np.array([0.6, 0, 0.8]), turned)
    whole, linear = dissipation(body, (turned - nodes).ravel(), spin.ravel())
    assert abs(whole) < 1e-11 * linear


def test_an_exact_beam_turns_without_dissipation():
    arch = sj.models.beam(1e-2, 0.2, 20, "cantilever", theory="exact", damping=DAMPING)
    x, z = np.asarray(arch.force.mesh.coordinates)[1:].T
    place = (x + 1j * z) * np.exp(2.5j)
    q = np.stack([place.real - x, place.imag - z, np.full(20, 2.5)], 1).ravel()
    v = np.stack([-place.imag, place.real, np.ones(20)], 1).ravel()
    linear = DAMPING.time * (arch.stiffness @ v)
    whole = linear + evaluate(arch.force, q, v) - evaluate(arch.force, q, 0 * v)
    # Only the first element is strained, since its root cannot turn.
    assert np.abs(whole)[3:].max() < 1e-11 * np.abs(linear).max()


def test_a_stretch_dissipates_by_the_rate_of_its_green_strain():
    body, stretch, rate = bar(fixed=None), 0.2, 3.0
    along = (np.asarray(body.force.mesh.coordinates) * [1, 0, 0]).ravel()
    expected = float(DAMPING.time) * 2.1e5 * 0.7 / (1.3 * 0.4) * 2000 * ((1 + stretch) * rate) ** 2
    assert dissipation(body, stretch * along, rate * along)[0] == approx(expected, rel=1e-10)


BUILDERS = {
    "solid": bar,
    "beam": lambda damping: sj.models.beam(7e-3, 5e-3, damping=damping),
    "panel": lambda damping: sj.models.panel(1.3, 1.0, 0.01, elements=(4, 3), damping=damping),
}


@pytest.mark.parametrize("name", BUILDERS)
def test_a_projection_is_the_force_on_its_vectors(name):
    system = BUILDERS[name](DAMPING)
    model = sj.project(system, [0, 1, 2, 20])
    x, v = np.random.default_rng(0).normal(size=(2, 4)) / np.abs(model.shapes).max() * [[1], [5e4]]

    def through_the_system(x, v):
        return system.force(model.shapes @ x, model.shapes @ v) @ model.shapes

    value, slopes = jax.jit(lambda x, v: model.force.linearized(x, v))(x, v)
    assert np.asarray(value) == approx(np.asarray(jax.jit(through_the_system)(x, v)), rel=1e-8)
    for found, expected in zip(
        slopes, jax.jit(jax.jacfwd(through_the_system, (0, 1)))(x, v), strict=True
    ):
        np.testing.assert_allclose(found, expected, atol=1e-9 * np.abs(expected).max())


def test_the_damping_that_is_given_decides_what_the_force_holds():
    beam = BUILDERS["beam"](DAMPING)
    parts = beam.mass, beam.stiffness
    assert not sj.System(*parts, sj.Rayleigh(1.0), beam.force).force.uses_velocity
    with_spring = sj.System(*parts, sj.MaterialDamping(0.02, 1e3), beam.force + (lambda q, v: q**3))
    assert with_spring.force.viscosity == approx(4e-5)
    assert sj.System(*parts, 2e-5 * beam.stiffness, beam.force).force.viscosity == approx(2e-5)
    with pytest.raises(sj.InputError, match="lacks its linear part"):
        sj.System(*parts, beam.mass, beam.force)


@pytest.mark.slow
@pytest.mark.parametrize("theory", [None, "von_karman", "exact"])
def test_a_preload_changes_no_force_and_keeps_the_ratio(theory):
    """About a large sag, the first mode still only bends, so its ratio is `time frequency / 2`."""
    system = bar()
    if theory is not None:
        supports = "cantilever" if theory == "exact" else "pinned"
        system = sj.models.beam(1e-2, supports=supports, theory=theory, damping=DAMPING)
    loaded = sj.preload(system, (1e7 if theory is None else 500.0) * system.load)
    q, v = np.random.default_rng(1).normal(size=(2, system.size)) * [[1e-4], [1.0]]
    assert dissipation(loaded, q, v)[0] == approx(
        dissipation(system, loaded.equilibrium + q, v)[0], rel=1e-9
    )
    assert loaded.nearly_proportional
    if theory != "von_karman":
        mode = sj.modal_basis(loaded, 1)
        assert mode.damping_ratios[0] == approx(
            float(DAMPING.time * mode.frequencies[0] / 2), rel=0.1
        )


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize(("tip", "tolerance"), [(1e-3, 1e-4), (15.0, 0.02)])
def test_a_free_vibration_decays_at_the_stated_ratio(tip, tolerance):
    """A large swing only bends too. `Rayleigh` would damp this one thirty times as much."""
    model = sj.project(bar(sj.MaterialDamping(0.01, FIRST)), span())
    start = sj.preload(
        bar(None), bar(None).stiffness @ model.shapes[:, 0] * tip / abs(model.shapes[:, 0]).max()
    ).equilibrium
    times = np.linspace(0, 4 * 2 * np.pi / FIRST / np.sqrt(1 - 1e-4), 5)
    x = np.asarray(sj.simulate(model, None, times, start).displacement @ model.mass_shapes)[:, 0]
    assert np.log(x[1] / x[4]) / (6 * np.pi) == approx(0.01, rel=tolerance)


@pytest.mark.slow
@pytest.mark.optimised
def test_both_methods_agree_on_a_cantilever_that_swings_far():
    """Its one mode loses `2 pi ratio` of its amplitude in a period, whatever its swing."""
    model, forcing = (
        sj.project(bar(sj.MaterialDamping(0.01, FIRST)), span()),
        sj.Forcing(3e5, FIRST),
    )
    balanced = sj.periodic_orbit(model, forcing, method=BALANCE)
    shot = sj.periodic_orbit(model, forcing, balanced)
    assert sj.relative_error(shot, balanced) < 1e-5
    linear = 3e5 * abs(model.load @ model.shapes[:, 0]) / (0.02 * FIRST**2) / 2**0.5
    # The load's work on the part in quadrature is what the damping takes.
    work = linear * abs(balanced.coefficients[2, 0]) / 2**0.5
    assert balanced.rms**2 == approx(float(work), rel=0.05)
    assert abs(balanced.displacement(np.pi / 2 / FIRST)).max() > 10
    for orbit in (balanced, shot):
        assert np.abs(orbit.multipliers[:2]).prod() == approx(np.exp(-0.04 * np.pi), rel=3e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", [sj.HarmonicBalance(16), sj.Shooting()], ids=["balance", "shooting"]
)
def test_orbits_multipliers_and_a_gradient_on_a_beam(method):
    def orbit_at(ratio):
        beam = BUILDERS["beam"](sj.MaterialDamping(ratio, 200.0))
        model = sj.project(beam, [0, 2])
        return beam, model, sj.periodic_orbit(model, sj.Forcing(80.0, 190.0), method=method)

    beam, model, orbit = orbit_at(0.05)
    shapes, force = np.asarray(model.shapes), functools.partial(evaluate, beam.force)

    def accelerate(t, x, v):
        left = 80 * np.cos(190 * t) * beam.load - force(shapes @ x, shapes @ v)
        return np.asarray(left) @ shapes - np.asarray(model.stiffness @ (x + 5e-4 * v))

    start = (state_of(orbit).reshape(2, -1) @ np.asarray(model.mass_shapes)).ravel()
    end, monodromy = direct_period(accelerate, start, float(orbit.period), True)
    np.testing.assert_allclose(end, start, atol=1e-4 * np.abs(start).max())
    assert np.abs(orbit.multipliers[0]) == approx(
        np.abs(np.linalg.eigvals(monodromy)).max(), abs=1e-3
    )

    def rms(ratio):
        return orbit_at(ratio)[2].rms

    assert jax.grad(rms)(0.05) == approx(central_difference(rms, 0.05, 1e-3), rel=1e-3)


@pytest.mark.slow
def test_the_normal_form_of_a_string_like_beam():
    """For `x'' + x + g (x^3 + 2 time x^2 x')`, averaging gives `z' = (3 i / 2 - time) g z^2 z*`."""
    first = float(sj.modal_basis(sj.models.beam(), 1).frequencies[0])
    form = sj.normal_form(sj.models.beam(damping=sj.MaterialDamping(1e-3, first)), [0], 3)
    coefficient = complex(form.coefficient((2, 1)))
    # The linear damping turns the eigenvalue, but that changes no ratio of the two parts.
    assert coefficient.real / coefficient.imag == approx(-2e-3 / 1.5, rel=1e-2)


@pytest.mark.slow
def test_a_cantilevers_hardening_is_wrong_unless_its_true_strain_is_damped():
    right = span().coefficient((2, 1)).imag
    assert sj.normal_form(bar(), [0], 3).coefficient((2, 1)).imag == approx(float(right), rel=1e-2)
    for damping in (sj.Rayleigh(stiffness=2e-5), sj.ModalDamping(0.01)):
        with pytest.warns(sj.AccuracyWarning, match="coefficients are wrong.*MaterialDamping"):
            sj.normal_form(bar(damping), [0], 3)
    assert sj.normal_form(bar(sj.Rayleigh(20.0)), [0], 3).coefficient((2, 1)).imag == approx(
        float(right), rel=1e-2
    )
