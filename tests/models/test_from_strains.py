"""A user's own element. The expected values are those of a string, and of bars by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ssmjax as sj
from ssmjax.fem import assembly
from ssmjax.numerics import matrices, operator

RIGIDITY, COUNT = 400.0, 8
CELLS = np.arange(COUNT)[:, None] + [0, 1]


def green(x, u):
    rest, stretch = x[1] - x[0], u[1] - u[0]
    return (rest + stretch / 2) @ stretch / (rest @ rest)


def strains(x, u, bar):
    return jnp.sqrt(RIGIDITY * jnp.linalg.norm(x[1] - x[0])) * (bar["strain"] + green(x, u))


def lumped(x, bar):
    return jnp.full(2, jnp.linalg.norm(x[1] - x[0]) / 2)


def cable(strain=0.01, element=strains, **options):
    nodes = np.outer(np.linspace(0, 1, COUNT + 1), [1, 0, 0])
    held = np.zeros(nodes.shape, bool)
    held[[0, -1]] = held[:, 1] = True
    options = {"fixed": held} | options
    return sj.models.from_strains(nodes, CELLS, element, lumped, {"strain": strain}, **options)


def first_frequency(strain):
    return sj.modal_basis(cable(strain)).frequencies[0]


def test_a_taut_cable_has_the_frequencies_of_beads_on_a_string():
    expected = 2 * COUNT * np.sqrt(RIGIDITY * 0.01) * np.sin(np.pi * np.arange(1, 4) / (2 * COUNT))
    assert sj.modal_basis(cable()).frequencies[:3] == pytest.approx(expected, rel=1e-12)
    assert jax.grad(first_frequency)(0.01) == pytest.approx(expected[0] / 0.02, rel=1e-10)


def test_the_force_is_the_gradient_of_the_energy():
    system = cable(stress=lambda x, u, bar: RIGIDITY * (bar["strain"] + green(x, u)))
    nodes = system.force.mesh.coordinates

    def each(function, q, *bar):
        u = system.force.mesh.displacements(q)
        return jnp.stack([function(nodes[cell], u[cell], *bar) for cell in CELLS])

    q = 0.02 * np.random.default_rng(0).normal(size=system.size)
    expected = jax.jit(jax.grad(lambda q: jnp.sum(each(strains, q, {"strain": 0.01}) ** 2) / 2))(q)
    assert system.stiffness @ q + system.force(q, q) == pytest.approx(np.asarray(expected))
    assert sj.stress(system, q) == pytest.approx(
        np.abs(RIGIDITY * (0.01 + each(green, q))).tolist()
    )
    assert system.load.sum() == pytest.approx(1 - 1 / COUNT)
    assert sj.probe(system, (0.5, 0, 0), "z") @ q == system.force.mesh.displacements(q)[4, 2]


@pytest.mark.parametrize("sparse", [False, True])
def test_ties_project_the_whole_structure(sparse, monkeypatch):
    loose, slope = cable(), 0.3
    ties = {(4, "z"): {(4, "x"): slope, (3, "z"): 0.5, (0, "x"): 7.0}, (6, "x"): {}}
    kept = [dof for dof in range(loose.size) if dof not in (7, 10)]
    rows = np.eye(loose.size)[:, kept]
    rows[7] = slope * rows[6] + 0.5 * rows[5]
    for module in (assembly, matrices) if sparse else ():
        monkeypatch.setattr(module, "DENSE_LIMIT", 0)
    tied, q = cable(ties=ties), 0.02 * np.random.default_rng(0).normal(size=len(kept))
    assert tied.K.is_sparse == sparse
    for ours, whole in ((tied.M, loose.mass), (tied.K, loose.stiffness)):
        assert np.allclose(ours.dense(), rows.T @ whole @ rows, atol=1e-12)
    assert tied.force(q, q) == pytest.approx(loose.force(rows @ q, rows @ q) @ rows)
    assert tied.load == pytest.approx(loose.load @ rows)
    assert sj.probe(tied, (0.5, 0, 0), "z") == pytest.approx(rows[7])
    tangent = tied.force.tangent(jnp.asarray(q), tied.force.entries(tied.K))
    assert np.allclose(tangent.dense(), jax.jit(jax.jacfwd(tied.force))(q, q), atol=1e-9)

    def mass_on_node_4(slope):
        return operator(cable(ties={(4, "z"): {(4, "x"): slope}}).mass).diagonal()[6]

    assert jax.jit(jax.grad(mass_on_node_4))(slope) == pytest.approx(2 * slope / COUNT)


def test_a_vtu_holds_the_elements_own_cells(tmp_path):
    meshio = pytest.importorskip("meshio")
    nodes, cells = np.eye(3), [[2, 0], [0, 1]]
    system = sj.models.from_strains(nodes, cells, strains, lumped, {"strain": 0}, stress=strains)
    sj.io.save(tmp_path / "bars.vtu", (system, np.zeros(9)))
    assert meshio.read(tmp_path / "bars.vtu").cells_dict["line"].tolist() == cells


def slack(x, u, bar):
    return jnp.maximum(strains(x, u, bar), 0)


def engineering(x, u, bar):
    return jnp.linalg.norm(x[1] + u[1] - x[0] - u[0]) / jnp.linalg.norm(x[1] - x[0]) - 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"element": slack}, "not quadratic"),
        ({"element": engineering}, "not quadratic"),
        ({"strain": np.linspace(0.01, 0.02, COUNT)}, "leave a force"),
        ({"strain": np.ones(3)}, "8 elements"),
        ({"ties": {(4, "w"): {}}}, "a node and an axis"),
        ({"ties": {(0, "x"): {}}}, "holds a value that is tied"),
        ({"ties": {(4, "x"): {(3, "x"): 1}, (3, "x"): {}}}, "tied too"),
        ({"fixed": [12]}, "missing node"),
    ],
)
def test_bad_input_is_explained(options, message):
    with pytest.raises(sj.InputError, match=message):
        cable(**options)


def test_a_stress_out_of_balance_is_nan_under_jit():
    stiffness = jax.jit(lambda strain: cable(strain).stiffness)
    assert np.isnan(stiffness(np.linspace(0.01, 0.02, COUNT))).all()
    assert np.isfinite(stiffness(np.full(COUNT, 0.01))).all()
