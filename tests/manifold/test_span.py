import jax
import numpy as np
import pytest

import ssmjax as sj
from tests.helpers import duffing, random_matrices
from tests.lattices import lattice

# From an independent NumPy code, by harmonic balance on the whole model.
CANTILEVER = {"fixed": "x0", "cubic": 33195.8015}
CLAMPED = {"fixed": ["x0", "x1"], "cubic": 1392311555}
CLAMPED_BACKBONE = {0.000380588932: 1.06115085, 0.000759251108: 1.22292642}
CLAMPED_ORBITS = [7.13058e-05, 0.000525188, 0.000548035]

BAR = sj.models.box((0.3, 0.02, 0.004), (8, 1, 1))


def steel(fixed, damping=None, mesh=BAR, modulus=2.1e11):
    return sj.models.solid(mesh, modulus, 0.3, 7800.0, fixed=fixed, damping=damping)


def on_span(system, masters, order, **options):
    return sj.project(system, sj.normal_form(system, masters, order, **options), **options)


def left_out(model, q):
    shapes, duals = np.asarray(model.shapes), np.asarray(model.mass_shapes)
    return np.linalg.norm(q - q @ duals @ shapes.T) / np.linalg.norm(q)


@pytest.mark.parametrize("case", [CANTILEVER, pytest.param(CLAMPED, marks=pytest.mark.slow)])
def test_the_hardening_of_a_solid_bar(case):
    system = steel(case["fixed"])
    for sparse in (False, True):
        found = sj.normal_form(system, [0], 3, sparse=sparse).coefficient((2, 1))
        np.testing.assert_allclose(found, 1j * case["cubic"], rtol=1e-5)


@pytest.mark.parametrize("sparse", [False, True])
def test_the_model_spans_the_manifold_and_the_static_response(sparse):
    system = lattice(damping=None)
    manifold = sj.normal_form(system, [0], 4, sparse=sparse)
    model = sj.project(system, manifold, sparse=sparse)
    assert model.modes == (0, *range(145, 153)) and np.all(np.diff(model.frequencies) > 0)
    assert left_out(model, np.asarray(manifold.embed([0.3, 0.2 + 0.1j]))) < 1e-9
    assert left_out(model, np.linalg.solve(system.stiffness, system.load)) < 1e-9
    shapes = np.asarray(model.shapes)
    for matrix, modal in ((system.mass, np.eye(9)), (system.stiffness, model.stiffness)):
        np.testing.assert_allclose(shapes.T @ np.asarray(matrix) @ shapes, modal, atol=1e-10)
    with pytest.warns(sj.AccuracyWarning, match="another system"):
        sj.project(lattice(stiffness=2 * np.asarray(system.stiffness)), manifold, sparse=sparse)


def test_only_heavy_damping_adds_vectors():
    stiffness, tensor = np.diag([1.0, 3.4, 4.1, 4.8, 80.0]), np.ones((5, 5, 5))
    systems = [
        sj.System(np.eye(5), stiffness, sj.Rayleigh(mass=rate), sj.Polynomial(tensor))
        for rate in (1e-4, 0.4)
    ]
    assert on_span(systems[0], [0], 2).size == 3
    manifold = sj.normal_form(systems[1], [0], 2)
    points = np.asarray(manifold.embed([0.3, 0.2 + 0.1j]))
    assert left_out(sj.project(systems[1], manifold), points) < 1e-12


def test_ratios_for_each_mode_are_projected_as_a_matrix():
    mass, stiffness = random_matrices(np.random.default_rng(0), 4)
    system = sj.System(mass, stiffness, sj.ModalDamping([0.1, 0.2, 0.05, 0.3]), load=np.ones(4))
    basis, model = sj.modal_basis(system), on_span(system, [1], 3)
    duals, shapes = mass @ np.asarray(basis.shapes), np.asarray(model.shapes)
    matrix = duals * 2 * np.array([0.1, 0.2, 0.05, 0.3]) * np.asarray(basis.frequencies) @ duals.T
    assert model.modes == (1, 5)
    np.testing.assert_allclose(model.damping, shapes.T @ matrix @ shapes, atol=1e-12)
    assert on_span(duffing(), [0], 3).modes == (0,)


def test_a_square_bar_needs_both_bending_modes():
    system = steel("x0", mesh=sj.models.box((0.3, 0.015, 0.015), (8, 1, 1)))
    with pytest.raises(sj.ResonanceError, match=r"Add \[1\]"):
        sj.normal_form(system, [0], 3)
    manifold = sj.normal_form(system, [0, 1], 3)
    # A quarter turn about the axis exchanges the two masters.
    first, second = manifold.coefficient((2, 0, 1, 0)), manifold.coefficient((0, 2, 0, 1), 1)
    np.testing.assert_allclose(first, second, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.optimised
def test_the_span_of_order_seven_gives_the_clamped_bar():
    model = on_span(steel(CLAMPED["fixed"], sj.Rayleigh(16, 6.3e-6)), [0], 7)
    assert model.size == 20
    branch = sj.forced_response(model, sj.Forcing(180.0, (1440.0, 2150.0)), sj.HarmonicBalance())
    found = sorted(float(orbit.rms) for orbit in branch.orbits_at(1785.0))
    np.testing.assert_allclose(found, CLAMPED_ORBITS, rtol=1e-4)
    for rms, ratio in CLAMPED_BACKBONE.items():
        end = np.asarray(sj.backbone(model, 0, rms).frequency)[-1]
        assert end / model.frequencies[0] == pytest.approx(ratio, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("ratio", [2.0, 3.0])
def test_two_masters_in_resonance_give_the_whole_system(ratio):
    size, random = 24, np.random.default_rng(0)
    frequencies = np.append([1.0, ratio], np.geomspace(7.3, 60, size - 2))
    bars = random.normal(size=(6, size))

    def force(q, v):
        stretch = bars @ q
        return (0.1 * stretch**2 + 0.02 * stretch**3) @ bars

    system = sj.System(np.eye(size), np.diag(frequencies**2), sj.Rayleigh(0.05), force, bars[0])
    forcing = sj.Forcing(0.03 / abs(bars[0, 0]), 1.0)
    model = on_span(system, [0, 1], 3)
    whole, found, linear = (
        sj.periodic_orbit(m, forcing, method=sj.HarmonicBalance())
        for m in (sj.project(system, range(size)), model, sj.project(system, [0]))
    )
    assert model.size < size
    assert sj.relative_error(found, whole) < 1e-4 < 1e-2 < sj.relative_error(linear, whole)


@pytest.mark.slow
@pytest.mark.optimised
def test_the_gradients_of_a_peak_and_its_stress_by_nodes_and_material():
    """With the span held, the stress's would be off by a half or more."""
    nodes = np.asarray(BAR.nodes)
    thicker = np.outer((1 + nodes[:, 0] / 0.3) * (nodes[:, 2] - 0.002), [0, 0, 1])
    forcing, method = sj.Forcing(15.0, (238.0, 242.0)), sj.HarmonicBalance()

    def bar(nodes, modulus):
        return steel("x0", sj.Rayleigh(2.4), BAR.moved(nodes), modulus)

    def peaks(nodes, modulus, span=None, sparse=False):
        system = bar(nodes, modulus)
        span = sj.normal_form(system, [0], 5, sparse=sparse) if span is None else span
        orbit = sj.forced_response(sj.project(system, span, sparse=sparse), forcing, method).peak()
        stress = sj.stress(system, orbit.displacement(orbit.period * np.arange(8) / 8))
        return sj.observe(orbit, sj.probe(system, (0.3, 0, 0), "z")).peak, stress.max()

    ahead, behind = (peaks(nodes + x * thicker, 2.1e11 * (1 + x)) for x in (1e-3, -1e-3))
    reduction = sj.reduce(bar(nodes, 2.1e11), forcing, method=method)
    for options in ((None, True), (reduction, False)):
        _, back = jax.vjp(lambda *design, o=options: peaks(*design, *o), nodes, 2.1e11)
        for weights, expected in zip(np.eye(2), np.subtract(ahead, behind) / 2e-3, strict=True):
            by_nodes, by_modulus = back(tuple(weights))
            found = np.sum(by_nodes * thicker) + 2.1e11 * by_modulus
            assert found == pytest.approx(expected, rel=2e-3)


@pytest.mark.slow
def test_an_arch_span_moves_with_its_manifold_under_jit():
    """A point of the manifold stays in the span, and would leave one that is held."""

    def outside(rise, move):
        arch = sj.models.beam(7e-3, rise, damping_modulus=0.0)
        manifold = sj.normal_form(arch, [0], 2)
        model, q = sj.project(arch, manifold), manifold.embed(2e-3 + 1e-3j)
        return move(model.shapes) @ (q @ move(model.mass_shapes)) - q

    def drift(move):
        return np.linalg.norm(jax.jit(jax.jacfwd(lambda rise: outside(rise, move)))(5e-3))

    # One of the four vectors is only 2e-4 new, so the fit's ridge holds part of it.
    assert drift(lambda x: x) < 0.02 * drift(jax.lax.stop_gradient)
