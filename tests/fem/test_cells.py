"""Every kind of solid cell, against elasticity."""

import equinox as eqx
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse.linalg
from scipy.spatial.transform import Rotation

import ssmjax as sj
from ssmjax.fem import assembly
from ssmjax.numerics.operators import operator
from tests.meshes import KINDS, at_nodes, blocks, on_dofs

MODULUS, RATIO, DENSITY = 5.0, 0.3, 2.0
LAME, SHEAR = MODULUS * RATIO / (1 + RATIO) / (1 - 2 * RATIO), MODULUS / (2 + 2 * RATIO)
STRETCH = np.eye(3) + np.array([[0.1, 0.3, -0.1], [0.05, -0.2, 0.1], [0.2, 0.0, 0.15]])
force_at = eqx.filter_jit(lambda system, q: system.stiffness @ q + system.force(q))


def distorted(x):
    """Moves each corner within the cube's faces."""
    return x + 0.5 * x * (1 - x) * np.sin(3 * x[..., [1, 2, 0]] + 2 * x[..., [2, 0, 1]] + 1)


def built(mesh, **options):
    with pytest.warns(sj.AccuracyWarning) as seen:
        system = sj.models.solid(mesh, MODULUS, RATIO, DENSITY, **options)
    return system, " ".join(str(warning.message) for warning in seen)


@pytest.fixture(scope="module")
def cubes():
    mesh = blocks(KINDS, (2, 2, 2), distorted)
    lids = {
        f"{k} lid": nodes[np.asarray(mesh.nodes)[nodes, 2] == 1] for k, nodes in mesh.groups.items()
    }
    mesh = sj.Mesh(mesh.nodes, mesh.cells, mesh.groups | lids)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(assembly, "DENSE_LIMIT", 0)
        system, said = built(mesh, order=1)
    assert "(hexahedron, tetra, wedge) lock in bending" in said and "48 rigid-body modes" in said
    return mesh, system


@pytest.mark.parametrize("kind", KINDS)
def test_patch_at_a_large_strain(cubes, kind):
    mesh, system = cubes
    x, nodes = np.asarray(mesh.nodes), mesh.groups[kind]
    forces = at_nodes(system, force_at(system, on_dofs(system, x @ STRETCH.T - x)))[nodes]
    strain = (STRETCH.T @ STRETCH - np.eye(3)) / 2
    piola = STRETCH @ (LAME * np.trace(strain) * np.eye(3) + 2 * SHEAR * strain)
    inner = ((x[nodes] > 0) & (x[nodes] < 1)).all(1)
    assert inner.any() and np.abs(forces[inner]).max() < 1e-12
    np.testing.assert_allclose(forces.T @ x[nodes], piola, atol=1e-12)


def test_stress_is_cauchys_and_a_rigid_rotation_has_none(cubes):
    mesh, system = cubes
    x, turn = np.asarray(mesh.nodes), Rotation.from_rotvec([1.0, -2.0, 0.5]).as_matrix()
    turned, strained = (on_dofs(system, x @ f.T - x + 0.3) for f in (turn, turn @ STRETCH))
    assert np.abs(force_at(system, turned)).max() < 1e-12
    squares = np.linalg.eigvalsh(STRETCH.T @ STRETCH)
    cauchy = squares * (LAME * (squares - 1).sum() / 2 + SHEAR * (squares - 1))
    expected = np.linalg.norm(cauchy - np.roll(cauchy, 1)) / np.sqrt(2 * squares.prod())
    found = np.asarray(sj.stress(system, [turned, strained]))
    assert found.shape == (2, sum(map(len, mesh.cells.values())))
    np.testing.assert_allclose(found[0], 0, atol=1e-11)
    np.testing.assert_allclose(found[1], expected)


@pytest.mark.parametrize("kind", KINDS)
def test_mass_and_loads_are_exact(cubes, kind):
    mesh, system = cubes
    x, nodes = np.asarray(mesh.nodes)[mesh.groups[kind]], mesh.groups[kind]
    degree = 2 if kind[-1].isdigit() else 1
    field = np.zeros(mesh.nodes.shape)
    field[nodes, 1] = x[:, 0] ** degree
    q = on_dofs(system, field)
    # Cells of 20 and 15 nodes hold every quadratic only while they are undistorted.
    tolerance = 5e-3 if KINDS[kind] in (20, 15) else 1e-12
    assert q @ np.asarray(system.mass) @ q == pytest.approx(
        DENSITY / (2 * degree + 1), rel=tolerance
    )
    weight = at_nodes(system, sj.body_load(system, (0, 3, -4)))[nodes]
    np.testing.assert_allclose(weight.sum(0), DENSITY * np.array([0, 0.6, -0.8]), atol=1e-12)
    np.testing.assert_allclose(x.T @ weight[:, 1], DENSITY * 0.6 / 2)
    np.testing.assert_allclose(
        at_nodes(system, system.load)[nodes, 2], weight[:, 1] / 0.6, atol=1e-14
    )


def test_pressure_on_every_face_follows_the_divergence_theorem(cubes):
    mesh, system = cubes
    loads = at_nodes(system, sj.pressure_load(system, list(KINDS)))
    lids = at_nodes(system, sj.pressure_load(system, [f"{kind} lid" for kind in KINDS]))
    for kind in KINDS:
        x, nodes = np.asarray(mesh.nodes)[mesh.groups[kind]], mesh.groups[kind]
        np.testing.assert_allclose(loads[nodes].T @ x, -np.eye(3), atol=1e-12)
        np.testing.assert_allclose(
            x.T @ lids[nodes], np.outer([0.5, 0.5, 1], [0, 0, -1]), atol=1e-12
        )


@pytest.mark.parametrize("kind", KINDS)
def test_no_motion_is_free_of_energy_but_the_rigid_ones(cubes, kind):
    mesh, system = cubes
    dofs = np.asarray(system.force.mesh.translations)[mesh.groups[kind]].ravel()
    values = scipy.linalg.eigvalsh(np.asarray(system.stiffness)[np.ix_(dofs, dofs)])
    assert np.abs(values[:6]).max() < 1e-12 and values[6] > 1e-2


@pytest.mark.slow
def test_each_kind_converges_at_its_order():
    """In plane strain, a square whose edges slide has a shear mode of one half wave each way."""
    errors = []
    for count in (4, 8):
        mesh = blocks(KINDS, (count, count, 1))
        x = np.asarray(mesh.nodes)
        system, _ = built(mesh, order=1, fixed=(x == 0) | (x == 1) | np.array([False, False, True]))
        stiffness, mass = (
            scipy.sparse.csr_array(operator(m).on_host()) for m in (system.stiffness, system.mass)
        )
        exact = 2 * np.pi**2 * SHEAR / DENSITY
        for kind in KINDS:
            dofs = np.asarray(system.force.mesh.translations)[mesh.groups[kind]]
            dofs = dofs[dofs < system.size]
            pencil = (matrix[dofs][:, dofs].toarray() for matrix in (stiffness, mass))
            errors.append(scipy.linalg.eigvalsh(*pencil)[0] / exact - 1)
    rates = np.log2(np.divide(*np.reshape(errors, (2, -1))))
    np.testing.assert_allclose(rates, [4 if kind[-1].isdigit() else 2 for kind in KINDS], atol=0.4)


def test_linear_cells_are_raised_to_those_that_a_mesher_makes():
    given = blocks(["tetra", "hexahedron", "wedge"], (2, 1, 1), distorted)
    expected = blocks(["tetra10", "hexahedron27", "wedge18"], (2, 1, 1), distorted)
    system, said = built(given)
    raised = system.force.mesh
    assert "lock" not in said and raised.coordinates.shape == expected.nodes.shape
    for (kind, rows), (name, wanted) in zip(raised.blocks, expected.cells.items(), strict=True):
        assert kind == name
        found = np.asarray(raised.coordinates)[rows]
        np.testing.assert_allclose(found, np.asarray(expected.nodes)[wanted], atol=1e-15)
