"""A singular mass: its massless motions follow statically."""

import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from pytest import approx

import ssmjax as sj
from ssmjax.modal import enrichment
from ssmjax.modal.basis import mass_shapes
from ssmjax.modal.modes import basis_for
from tests.helpers import central_difference
from tests.lattices import springs
from tests.structures import chain, free_beam, singular_mass

STIFFNESS = springs(12).toarray()


def finite_squares(mass, stiffness):
    inverses = scipy.linalg.eigvalsh(mass, stiffness)[::-1]
    return 1 / inverses[: np.linalg.matrix_rank(mass, tol=1e-10)]


KINDS = pytest.mark.parametrize("kind", ["lumped", "coupled", "three masses"])


@KINDS
@pytest.mark.parametrize("unit", [1.0, 1e-15])
def test_only_the_finite_modes_are_listed(kind, sparse, unit):
    mass = singular_mass(kind)
    expected = finite_squares(mass, STIFFNESS)[: 16 if sparse else None] / unit
    system = sj.System(unit * mass, STIFFNESS)
    basis = sj.modal_basis(system, 16 if sparse else None, sparse=sparse)
    shapes = np.asarray(basis.shapes)
    assert np.asarray(basis.frequencies) ** 2 == approx(expected, rel=1e-10)
    assert unit * shapes.T @ mass @ shapes == approx(np.eye(len(expected)), abs=1e-10)
    elastic = STIFFNESS @ shapes
    assert elastic == approx(unit * mass @ shapes * expected[None], abs=1e-8 * abs(elastic).max())


def test_a_free_beam_with_no_rotary_inertia(sparse):
    stiffness = free_beam(41)[1]
    mass = np.diag(np.tile([0.1, 0.0], 42))
    expected = 1 / scipy.linalg.eigvalsh(mass, stiffness + 1e5 * mass)[::-1][2:4] - 1e5
    found = np.asarray(sj.modal_basis(sj.System(mass, stiffness), 4, sparse=sparse).frequencies)
    assert found**2 == approx([0, 0, *expected], rel=1e-8, abs=0)


def test_noise_in_the_rows_of_massless_dofs(sparse):
    mass, noise = singular_mass("lumped"), np.random.default_rng(2).normal(size=(144, 144))
    noisy = mass + 1e-16 * (noise + noise.T)
    found = sj.modal_basis(sj.System(noisy, STIFFNESS), 16 if sparse else 72, sparse=sparse)
    squares = np.asarray(found.frequencies) ** 2
    assert squares == approx(finite_squares(mass, STIFFNESS)[: len(squares)], rel=1e-9)


@KINDS
def test_the_whole_basis_gives_the_exact_response_to_any_load(kind):
    mass = singular_mass(kind)
    system = sj.System(mass, STIFFNESS, sj.Rayleigh(0.01, 0.02))
    basis = jax.tree.map(np.asarray, basis_for(system, sj.modal_basis(system)))
    dynamic = basis.modal_stiffness + 0.7j * basis.modal_damping - 0.49 * np.eye(144)
    expected = np.linalg.inv((1 + 0.014j) * STIFFNESS + (0.007j - 0.49) * mass)
    assert basis.shapes @ np.linalg.solve(dynamic, basis.shapes.T) == approx(expected, abs=1e-8)
    duals = mass_shapes(system.M, system.K, basis.shapes, basis.frequencies)
    assert duals.T @ basis.shapes == approx(np.eye(144), abs=1e-7)


@KINDS
def test_ritz_vectors_carry_a_load_on_massless_motions(kind):
    mass, load = singular_mass(kind), np.random.default_rng(1).normal(size=(144, 2))
    system = sj.System(mass, STIFFNESS)
    known = enrichment.lowest_modes(system, [0])
    basis = jax.tree.map(np.asarray, enrichment.with_responses(system, known, load, depth=60))
    shapes, squares = basis.shapes, basis.frequencies**2
    for square in (0, 0.31):
        found = shapes / (squares - square)[None] @ shapes.T @ load
        assert found == approx(np.linalg.solve(STIFFNESS - square * mass, load), abs=1e-7)


def test_derivatives_under_jit():
    @jax.jit
    def modes(x):
        stiffness = jnp.array([[2 + x, -1], [-1, 2 + x]])
        basis = sj.modal_basis(sj.System(jnp.diag(jnp.array([1 + x, 0])), stiffness))
        return jnp.append(basis.frequencies, basis.shapes[:, 0])

    def exact(x):
        shape = np.array([1, 1 / (2 + x)]) / np.sqrt(1 + x)
        return np.append(np.sqrt((2 + x - 1 / (2 + x)) / (1 + x)), shape)

    values, slopes = map(np.asarray, jax.jvp(modes, (0.0,), (1.0,)))
    assert values[1] == np.inf and values[[0, 2, 3]] == approx(exact(0.0), rel=1e-12)
    assert slopes[[0, 2, 3]] == approx(central_difference(exact, 0.0, 1e-3), rel=1e-7)


def test_a_model_with_only_some_massless_motions_has_derivatives():
    def flexibility(x):
        stiffness = np.array([[2.0, -1, 0], [-1, 2, 0], [0, 0, 3]]) + x * np.diag([0.0, 1, 1])
        model = sj.project(sj.System(np.diag([1.0, 0, 0]), stiffness), [0, 1])
        return model.shapes[1] @ jnp.linalg.solve(model.stiffness, model.shapes[1])

    # Mode index 1 is the massless motion of the second DOF, whose flexibility is 2 / (3 + 2 x).
    assert np.array(jax.jvp(flexibility, (0.0,), (1.0,))) == approx([2 / 3, -4 / 9], rel=1e-7)


def test_a_large_one_forms_nothing_dense():
    size = 100_000
    mass = scipy.sparse.diags_array(np.tile([0.0, 1.0], size // 2))
    tracemalloc.start()
    system = sj.System(mass, chain(np.full(size, 2.0), sparse=True))
    found = np.asarray(sj.modal_basis(system, 2).frequencies)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found == approx(2 * np.sin(np.array([1, 3]) * np.pi / (2 * size + 2)), rel=1e-6)
    assert peak < 200 * size * 8


def test_a_motion_with_neither_mass_nor_stiffness_is_refused(sparse):
    for spring in (1.0, 0.1, np.pi, 0.7):
        twist = chain(spring * np.append(0, np.linspace(1, 2, 9)))
        stiffness = scipy.linalg.block_diag(STIFFNESS, twist)
        mass = np.diag(np.repeat([1.0, 0.0], [144, 10]))
        with pytest.raises(sj.InputError, match="neither mass nor stiffness"):
            sj.modal_basis(sj.System(mass, stiffness), 4, sparse=sparse)


@pytest.mark.parametrize("size", [4, 2001])
def test_a_mass_that_is_negative_or_zero_is_refused(size):
    identity = scipy.sparse.eye_array(size)
    beside = scipy.sparse.eye_array(size, k=1)
    for mass in (0 * identity, -identity, identity + 1.1 * (beside + beside.T)):
        with pytest.raises(sj.InputError, match="not positive definite or semi-definite"):
            sj.System(mass, identity)


@KINDS
def test_vectors_that_are_carried_over_keep_their_made_up_mass(kind):
    system, load = sj.System(singular_mass(kind), STIFFNESS), np.eye(144)[:, [1, 40]]
    known = enrichment.lowest_modes(system, [0])
    before = enrichment.with_responses(system, known, load, depth=60)
    after = enrichment.with_vectors(system, known, before.subspace)
    shapes, frequencies = np.asarray(after.shapes), np.asarray(after.frequencies)
    assert frequencies == approx(np.asarray(before.frequencies), rel=1e-5)
    static = shapes / frequencies[None] ** 2 @ shapes.T @ load
    assert static == approx(np.linalg.solve(STIFFNESS, load), abs=1e-7)
