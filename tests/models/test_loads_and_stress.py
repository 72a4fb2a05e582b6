import jax
import numpy as np
import pytest

import ssmjax as sj
from tests.meshes import at_nodes, on_dofs

MODULUS = 70e9


@pytest.fixture(scope="module")
def plate():
    return sj.models.panel(1.3, 1.0, 0.01, elements=(4, 4))


@pytest.fixture(scope="module")
def bar():
    mesh = sj.models.box((0.3, 0.02, 0.01), (8, 1, 1))
    return sj.models.solid(mesh, MODULUS, 0.3, 2700.0, fixed="x0")


def static(system, load):
    return np.linalg.solve(system.stiffness, load)


def test_a_probe_reads_the_nearest_node(straight_beam, plate, bar):
    q = np.random.default_rng(0).normal(size=300)
    for system, node, points in [
        (straight_beam, 3, [(0.32, 0), (0.32, 0.05, 5e-4), 0.32]),
        (plate, (1, 2), [(0.3, 0.55, 0), (0.3, 0.55)]),
        (bar, -1, [(0.301, 0.02, 0.01)]),
    ]:
        x, *_, z = at_nodes(system, q[: system.size])[node]
        for point in points:
            for direction, expected in [("Z", z), ("-x", -x), ((3, 0, 4), 0.6 * x + 0.8 * z)]:
                found = np.dot(sj.probe(system, point, direction), q[: system.size])
                assert found == pytest.approx(expected)


def test_a_traced_probe_is_nan_where_it_cannot_raise(straight_beam):
    probes = jax.jit(jax.vmap(lambda x: sj.probe(straight_beam, (x, 0.0), (0, 1))))
    middle, fixed, far = np.asarray(probes(np.array([0.5, 0.0, 3.0])))
    np.testing.assert_array_equal(middle, np.eye(29)[14])
    assert np.isnan(fixed).all() and np.isnan(far).all()


def test_loads_on_a_beam_and_a_panel(straight_beam, plate):
    """Consistent loads give a beam's nodes their exact deflection."""
    sag = 5 / 384 / (MODULUS * 0.1 * 1e-9 / 12)
    weight, lift = sj.body_load(straight_beam, "-z"), sj.pressure_load(straight_beam, "bottom")
    assert static(straight_beam, weight)[14] == pytest.approx(-0.27 * sag)
    assert static(straight_beam, lift)[14] == pytest.approx(0.1 * sag)
    along = static(straight_beam, sj.body_load(straight_beam, "x"))[13]
    assert along == pytest.approx(2700 / 8 / MODULUS)
    np.testing.assert_allclose(sj.pressure_load(plate, "z1"), -plate.load, atol=1e-15)
    np.testing.assert_allclose(sj.body_load(plate, "z"), 27 * plate.load, atol=1e-13)


def test_a_beams_stress_is_bending_plus_stretching(straight_beam):
    x, strain = np.linspace(0, 1, 11), 0.02
    found = sj.stress(
        straight_beam, static(straight_beam, sj.pressure_load(straight_beam, "z0")) * 1e-6
    )
    moments = 1e-6 * 0.1 * x * (1 - x) / 2
    expected = np.maximum(moments[1:], moments[:-1]) / (0.1 * 1e-6 / 6)
    np.testing.assert_allclose(found, expected, rtol=0.02)
    # A sine of 20 thicknesses, with the axial motion that spreads its stretching evenly.
    u = -np.pi * strain**2 / 8 * np.sin(2 * np.pi * x)
    nodal = np.stack([u, strain * np.sin(np.pi * x), strain * np.pi * np.cos(np.pi * x)], 1)
    found = sj.stress(straight_beam, np.delete(nodal.ravel(), [0, 1, 30, 31]))
    expected = MODULUS * np.pi**2 * (strain**2 / 4 + strain * 1e-3 / 2)
    assert found.max() == pytest.approx(expected, rel=2e-3)


def test_a_plates_stress_is_that_of_its_worse_face():
    plate = sj.models.panel(1.3, 1.0, 0.01, elements=(4, 4), supports="free")
    x, y, _ = np.moveaxis(np.asarray(plate.force.mesh.coordinates), -1, 0)
    a, b, c, stretch = 1e-7, -3e-7, 2e-7, 1e-9
    nodal = np.zeros((5, 5, 3, 4))
    nodal[:, :, 0, 0], nodal[:, :, 0, 1] = stretch * x, stretch
    w = a * x**2 / 2 + b * y**2 / 2 + c * x * y, a * x + c * y, b * y + c * x, c + 0 * x
    nodal[:, :, 2] = np.stack(w, -1)

    def at_face(z):
        xx, yy, xy = stretch - z * a, -z * b, -z * c
        sxx, syy, sxy = MODULUS / 0.91 * np.array([xx + 0.3 * yy, yy + 0.3 * xx, 0.7 * xy])
        return np.sqrt(sxx**2 - sxx * syy + syy**2 + 3 * sxy**2)

    expected = max(at_face(0.005), at_face(-0.005))
    np.testing.assert_allclose(sj.stress(plate, nodal.ravel()), expected, rtol=1e-3)


@pytest.mark.slow
def test_a_solids_bending_stress_is_beam_theorys():
    bar = sj.models.solid(sj.models.box((0.3, 0.01, 0.01), (30, 1, 1)), MODULUS, 0.3, 1.0, "x0")
    found = sj.stress(bar, static(bar, sj.pressure_load(bar, "z1")))
    arms = 0.3 - 0.01 * np.arange(30)
    np.testing.assert_allclose(found[3:20], 3 * arms[3:20] ** 2 / 0.01**2, rtol=0.02)


def test_a_solid_in_pure_bending_has_the_stress_of_its_surface(bar):
    x, y, z = (np.asarray(bar.force.mesh.coordinates) - [0, 0.01, 0.005]).T
    field = 1e-6 * np.stack([-x * z, 0.3 * y * z, (x**2 + 0.3 * (z**2 - y**2)) / 2], 1)
    found = sj.stress(bar, on_dofs(bar, field))
    np.testing.assert_allclose(found[1:], MODULUS * 1e-6 * 0.005, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "build", [sj.models.beam, lambda t: sj.models.panel(1.0, 0.5, t, 0.02, elements=(5, 2))]
)
def test_the_gradient_of_a_peak_stress_by_the_thicknesses(build):
    @jax.jit
    def peak(thickness):
        system = build(thickness)
        return sj.stress(system, jax.numpy.linalg.solve(system.stiffness, 50 * system.load)).max()

    thickness, direction = np.random.default_rng(0).uniform(4e-3, 6e-3, (2, 10))
    difference = (peak(thickness + 1e-5 * direction) - peak(thickness - 1e-5 * direction)) / 2e-5
    assert jax.grad(peak)(thickness) @ direction == pytest.approx(float(difference), rel=1e-5)


def test_bad_input(straight_beam, three_mass, bar):
    rest = np.zeros(29)
    for call, message in [
        (lambda: sj.probe(bar, (300, 10, 5), "z"), r"far from the mesh.* to \(0.3, 0.02, 0.01\)"),
        (lambda: sj.probe(bar, (0, 0, 0), "z"), "is fixed in that direction"),
        (lambda: sj.probe(bar, (0.3, 0), "z"), r"as \(x, y, z\)"),
        (lambda: sj.probe(bar, (0.3, 0, 0), "up"), "direction is 'up'"),
        (lambda: sj.probe(bar, (0.3, 0, 0), 2), "direction is 2"),
        (lambda: sj.probe(straight_beam, (0.5, 2.0, 0), "z"), "far from"),
        (lambda: sj.body_load(bar, (0, 0, 0)), "direction is zero"),
        (lambda: sj.body_load(straight_beam, "y"), "cannot move along y"),
        (lambda: sj.body_load(three_mass, "z"), "no elements"),
        (lambda: sj.pressure_load(bar, "lid"), "no group 'lid'"),
        (lambda: sj.pressure_load(bar, [0, 1]), "a group's name"),
        (lambda: sj.pressure_load(straight_beam, "x1"), "'z0' or 'bottom'"),
        (lambda: sj.stress(three_mass, np.zeros(3)), "no elements"),
        (lambda: sj.stress(bar.force.mesh, rest), "takes a System"),
        (lambda: sj.stress(straight_beam, bar), "orbit.displacement"),
        (lambda: sj.stress(straight_beam, np.zeros((29, 2))), "Transpose"),
        (lambda: sj.stress(straight_beam, rest[:5]), "shapes.T"),
    ]:
        with pytest.raises(sj.InputError, match=message):
            call()
