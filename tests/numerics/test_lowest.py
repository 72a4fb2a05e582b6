import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

import ssmjax as sj
from ssmjax.modal import enrichment
from ssmjax.numerics import factorisation, lowest, solvers
from ssmjax.numerics.operators import operator
from ssmjax.numerics.pencil import padded_eigh
from tests.helpers import central_difference
from tests.lattices import eigenvalues, lattice, springs


def assert_eigenpairs(system, basis, expected):
    shapes, squares = np.asarray(basis.shapes), np.asarray(basis.frequencies) ** 2
    np.testing.assert_allclose(squares, expected[: len(squares)], rtol=1e-9)
    inertia, elastic = (
        operator(system.mass).on_host() @ shapes,
        operator(system.stiffness).on_host() @ shapes,
    )
    np.testing.assert_allclose(shapes.T @ inertia, np.eye(len(squares)), atol=1e-12)
    np.testing.assert_allclose(elastic, inertia * squares[None], atol=1e-9)


@pytest.mark.parametrize("free", [False, True])
def test_repeated_and_rigid_modes(solver, free):
    system = lattice(stiffness=springs(12, free))
    basis, expected = sj.modal_basis(system, 16, sparse=True), eigenvalues(12, free)
    assert_eigenpairs(system, basis, expected)
    np.testing.assert_array_equal(np.diff(basis.groups), np.diff(expected[:16]) > 1e-12)


@pytest.mark.parametrize(("side", "copies"), [(4, 9), (3, 16), (1, 144)])
@pytest.mark.parametrize("free", [False, True])
def test_no_copy_of_a_mode_is_missed(side, copies, free):
    system = lattice(stiffness=scipy.sparse.block_diag([springs(side, free)] * copies))
    expected = np.repeat(eigenvalues(side, free), copies)
    assert_eigenpairs(system, sj.modal_basis(system, 16, sparse=True), expected)


def test_a_mode_that_lanczos_skips_or_spoils_is_recovered(monkeypatch):
    real = lowest._candidates

    def faulty(pencil, found, run):
        if found.runs == 0:
            noise = 1e-4 * np.random.default_rng(0).normal(size=pencil.size)
            space = run.space._replace(vectors=run.space.vectors.at[4].add(noise))
            run = run._replace(space=space, values=run.values.at[1].set(np.inf))
        return real(pencil, found, run)

    monkeypatch.setattr(lowest, "_candidates", faulty)
    monkeypatch.setattr(solvers, "_KEPT", {})
    assert_eigenpairs(lattice(), sj.modal_basis(lattice(), 16, sparse=True), eigenvalues(12))


def test_a_free_structure_from_a_file_with_few_digits(solver):
    """Rounding to few digits leaves the rigid-body eigenvalue slightly negative."""
    for error in (1e-12, 1e-9):
        system = lattice(stiffness=springs(12, free=True) - error * np.eye(144))
        frequencies = sj.modal_basis(system, 16, sparse=True).frequencies
        np.testing.assert_allclose(frequencies**2, eigenvalues(12, True)[:16], rtol=1e-6)


def test_penalty_supports():
    stiffness = springs(12, free=True).toarray()
    expected = scipy.linalg.eigvalsh(stiffness[3:, 3:])
    stiffness[[0, 1, 2], [0, 1, 2]] = 1e36
    frequencies = sj.modal_basis(lattice(stiffness=stiffness), 16, sparse=True).frequencies
    np.testing.assert_allclose(frequencies**2, expected[:16], rtol=1e-9)


@pytest.mark.parametrize("entry", [-1e3, 1.0])
def test_a_negative_eigenvalue_is_found_however_far_from_zero(solver, entry):
    stiffness = springs(12).toarray()
    stiffness[65, 65] = entry
    with pytest.raises(sj.InputError, match="indefinite"):
        sj.modal_basis(lattice(stiffness=stiffness), 16, sparse=True)


def test_a_repeated_pair_does_not_depend_on_the_count(monkeypatch):
    shapes = []
    for count in (3, 16):
        monkeypatch.setattr(solvers, "_KEPT", {})
        shapes.append(sj.modal_basis(lattice(), count, sparse=True).shapes[:, :3])
    np.testing.assert_allclose(*shapes, atol=1e-9)


def test_the_path_follows_the_size_and_the_argument(monkeypatch):
    factorised = []
    real = solvers.factorise
    monkeypatch.setattr(solvers, "factorise", lambda a: factorised.append(a.shape[0]) or real(a))
    monkeypatch.setattr(solvers, "_KEPT", {})
    sj.modal_basis(lattice(), 16)
    assert factorised == []
    large = lattice(45)
    assert_eigenpairs(large, sj.modal_basis(large, 16), eigenvalues(45))
    sj.project(large, [0, 5])
    assert factorised == [2025]
    text = jax.jit(lambda s: sj.modal_basis(s, 16, sparse=False).shapes).lower(large).as_text()
    assert "callback" not in text
    with pytest.raises(sj.InputError, match="True, False, or None"):
        sj.modal_basis(large, 4, sparse="yes")
    with jax.enable_x64(False), pytest.raises(sj.InputError, match="jax_enable_x64"):
        sj.modal_basis(sj.System(np.eye(144), springs(12)), 4, sparse=True)


def test_a_request_too_large_for_memory_names_the_sparse_call():
    identity = scipy.sparse.eye_array(1_000_000)
    system = sj.System(identity, identity, load=np.ones(1_000_000))
    for request in (
        lambda: sj.modal_basis(system),
        lambda: sj.modal_basis(system, 5, sparse=False),
        lambda: sj.modal_basis(system, 200_000),
        lambda: sj.spectral_submanifold(system, [0], sparse=False),
        lambda: sj.select_modes(system, initial=[0], sparse=False),
        lambda: sj.project(system, [0], sparse=False),
        lambda: sj.periodic_orbit(system, sj.Forcing(1.0, 1.0)),
    ):
        with pytest.raises(sj.InputError, match=r"GB.*modal_basis\(system, count=20\)"):
            request()


def test_derivatives_of_modes_and_failure_under_jit():
    masses, grounds = np.random.default_rng(0).uniform(0, 1, (2, 144))

    @jax.jit
    def modes(x):
        stiffness = springs(12).toarray() + x * np.diag(grounds)
        basis = sj.modal_basis(sj.System(jnp.diag(1 + x * masses), stiffness), 4, sparse=True)
        # Of a repeated pair, only the subspace is smooth.
        pair = basis.shapes[:, 1:3] @ basis.shapes[7, 1:3]
        return jnp.hstack([basis.frequencies[::3], basis.shapes[:, 0], pair])

    expected = central_difference(modes, 0.0, 1e-3)
    np.testing.assert_allclose(jax.jacfwd(modes)(0.0), expected, atol=1e-8)
    assert np.isnan(modes(-0.9)).all()
    with pytest.raises(sj.InputError, match="first derivatives only"):
        jax.jacfwd(jax.jacfwd(modes))(0.0)


def test_factors_that_made_room_during_a_program_are_made_again(monkeypatch):
    real = solvers.key_and_scales

    def then_forgotten(*matrices):
        found = real(*matrices)
        solvers._KEPT.clear()
        return found

    monkeypatch.setattr(factorisation, "key_and_scales", then_forgotten)
    found = jax.jit(lambda system: sj.modal_basis(system, 16, sparse=True).frequencies)(lattice())
    np.testing.assert_allclose(found**2, eigenvalues(12)[:16], rtol=1e-9)


def test_a_design_with_other_zeros_compiles_nothing(caplog):
    stiffness = scipy.sparse.coo_array(springs(45), copy=True)
    sj.modal_basis(lattice(45, stiffness=stiffness), 16)
    stiffness.data[stiffness.row + stiffness.col == 1] = 0
    cut = lattice(45, stiffness=stiffness)
    with jax.log_compiles():
        found = sj.modal_basis(cut, 16)
    assert not caplog.records
    expected = scipy.sparse.linalg.eigsh(stiffness.tocsc(), 16, sigma=0)[0]
    assert_eigenpairs(cut, found, np.sort(expected))


def test_an_enriched_basis_spans_the_static_responses():
    system = lattice()
    known = enrichment.lowest_modes(system, [0])
    loads = np.random.default_rng(0).normal(size=(144, 3))
    basis = enrichment.with_responses(system, known, loads, depth=1)
    shapes, stiffness = np.asarray(basis.shapes), springs(12).toarray()
    assert basis.labels == (*range(16), 160, 161, 162)
    np.testing.assert_allclose(shapes.T @ shapes, np.eye(19), atol=1e-12)
    np.testing.assert_allclose(shapes.T @ stiffness @ shapes, basis.modal_stiffness, atol=1e-12)
    assert basis.converged.tolist() == [True] * 16 + [False] * 3
    static = np.linalg.solve(stiffness, loads)
    np.testing.assert_allclose(shapes @ (shapes.T @ static), static, atol=1e-10)


def test_padding_stays_apart_from_a_matrix_of_rounding_errors():
    """The mass of massless vectors is such a matrix, and need not be semi-definite."""
    matrix, used = -1e-17 * np.ones((4, 4)), np.arange(4) < 2
    values, vectors = padded_eigh(matrix, used)
    assert 1e17 * np.asarray(values) == pytest.approx([0, -2, 0, 0], abs=1e-12)
    assert np.asarray(vectors.T @ vectors) == pytest.approx(np.diag(used * 1.0), abs=1e-12)
