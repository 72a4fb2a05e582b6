"""The device's sparse solver, against dense solves and against the host's."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO

import ssmjax as sj
from ssmjax.numerics import banded, operator, shared_band, solvers
from tests.lattices import eigenvalues, lattice, springs
from tests.sparse_bar import bar_rms, tapered

pytestmark = pytest.mark.usefixtures("device_solver")
BRACKET = Path(__file__).parents[3] / "shared" / "samples" / "meshes" / "bracket.msh"
ORDER = np.random.default_rng(0).permutation(144)
SHUFFLED = springs(12).toarray()[ORDER][:, ORDER]
LOADS = np.random.default_rng(1).normal(size=(144, 2))


@jax.jit
def solve(matrix):
    return matrix.solve(LOADS)


def stored(matrix, band=None):
    """With each entry in two halves, and with padding."""
    rows, columns = np.nonzero(SHUFFLED)
    places = np.vstack([np.c_[rows, columns]] * 2 + [[144, 144]])
    sparse = BCOO((np.r_[np.tile(matrix[rows, columns] / 2, 2), 7.0], places), shape=(144, 144))
    return operator(sparse, band or shared_band(operator(sparse)))


@pytest.mark.parametrize(
    ("shift", "skew"), [(0, 0), (0.99, 0), (1.01, 0), (20.0, 0), (0, 0.3), (1.5, 0.1)]
)
def test_a_solve_and_whether_the_matrix_is_definite(shift, skew):
    matrix = SHUFFLED - shift * eigenvalues(12)[0] * np.eye(144)
    matrix += skew * (np.triu(SHUFFLED, 1) - np.tril(SHUFFLED, -1))
    assert stored(matrix).band.coupled.shape[0] == 5
    found, definite = solve(stored(matrix))
    np.testing.assert_allclose(found, np.linalg.solve(matrix, LOADS), atol=1e-9)
    assert definite == (shift < 1)


@pytest.mark.parametrize("reach", [20, 100], ids=["inside the band", "outside it"])
def test_an_entry_that_the_band_was_not_made_for_is_not_lost(reach):
    matrix = stored(SHUFFLED)
    row, column = np.argsort(matrix.band.rank)[[20, 20 + reach]]
    assert SHUFFLED[row, column] == 0
    other = BCOO((matrix.matrix.data / 9, matrix.matrix.indices), shape=(144, 144))
    other.indices = other.indices.at[-1].set(np.array([row, column]))
    assert np.isnan(solve(operator(other, matrix.band))[0]).any()


def test_a_system_that_is_passed_to_jit_keeps_its_order():
    lowest = jax.jit(lambda system: sj.modal_basis(system, 16).frequencies ** 2)
    assert "callback" not in lowest.lower(lattice(45)).as_text()
    np.testing.assert_allclose(lowest(lattice(45)), eigenvalues(45)[:16], rtol=1e-9)
    buckled = lattice(45).but(stiffness=-1.0 * lattice(45).stiffness)
    assert np.isnan(lowest(buckled)).all()


def test_the_host_takes_over_where_the_factors_would_not_fit(monkeypatch):
    monkeypatch.setattr(banded, "device_memory", lambda: 1e6)
    monkeypatch.setattr(solvers, "_KEPT", {})
    with pytest.warns(RuntimeWarning, match=r"host's sparse solver takes over.*0\.001"):
        found = sj.modal_basis(lattice(45), 16).frequencies
    np.testing.assert_allclose(found**2, eigenvalues(45)[:16], rtol=1e-9)


@pytest.mark.slow
def test_a_preload_tells_buckling_as_the_host_does():
    """A mass is held up by one spring and sideways by another, which the compression softens."""
    identity, load = scipy.sparse.eye_array(2002), np.eye(2002)[0]

    def force(q, v):
        return jnp.zeros_like(q).at[0].set(-(q[-1] ** 2) / 2).at[-1].set(-q[0] * q[-1])

    system = sj.System(identity, identity, force=force)
    assert sj.preload(system, 0.6 * load).K.diagonal()[-1] == pytest.approx(0.4)
    with pytest.raises(sj.InputError, match=r"buckles at 0\.(5|49999)"):
        sj.preload(system, 2 * load)


@pytest.mark.slow
def test_a_sweep_over_shapes_equals_a_loop_on_the_host(monkeypatch):
    parts = np.linspace(0, 0.2, 8)
    swept = sj.sweep(lambda part: bar_rms(tapered(part)), parts, progress=False)
    monkeypatch.setenv("SSMJAX_SOLVER", "superlu")
    np.testing.assert_allclose(swept, [bar_rms(tapered(part)) for part in parts], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.skipif(not BRACKET.is_file(), reason="the samples are absent")
def test_a_bracket_from_its_file_to_its_curve():
    """The right values are from harmonic balance on the whole model, in another program."""
    part = sj.models.solid(sj.io.read_mesh(BRACKET), 2.1e5, 0.3, 7.8e-9, "root", sj.Rayleigh(7.1))
    hertz = sj.modal_basis(part, 4).frequencies / (2 * np.pi)
    np.testing.assert_allclose(hertz, [112.26335, 740.9643, 1101.511, 1335.298], rtol=1e-6)
    form = sj.normal_form(part.but(damping=sj.Rayleigh()), [0], order=3)
    assert form.coefficient((2, 1)).imag == pytest.approx(560.60992, rel=1e-5)
    shaker = sj.Forcing(1.2e5, (677.0, 741.0))
    branch = sj.forced_response(sj.reduce(part, shaker, 1e-3), shaker, sj.HarmonicBalance())
    assert not branch.folds and branch.peak().rms == pytest.approx(0.0850971, rel=1e-5)
    assert [orbit.rms for orbit in branch.orbits_at(703.8)] == pytest.approx([0.0669531], rel=1e-4)
