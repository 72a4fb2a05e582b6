"""Sums of forces, and polynomials that hold velocities, beside the same force as one function."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from numpy.testing import assert_allclose

import ssmjax as sj
from ssmjax.numerics import solvers
from tests.helpers import central_difference
from tests.structures import chain

MASS, SPRINGS = np.diag([1.0, 2.0]), np.array([[2.0, -1.0], [-1.0, 3.0]])
PAIR, SWAP = np.array([1.0, -1.0]), np.array([[0.0, 1.0], [1.0, 0.0]])
# The deflections of two nodes of the arch that share no element, and that of its middle.
LINK, MIDDLE = np.eye(29)[5] - np.eye(29)[17], np.eye(29)[14]
LAWS = {
    "cubic": lambda y: y + 200 * y**2 + 1e5 * y**3,
    "smooth": lambda y: jnp.expm1(400 * y) / 400,
}
STIFFNESS = 2e4


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def assert_same(found, expected, tolerance=1e-7):
    """Each array, to a part of its own largest entry."""
    for one, other in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert np.abs(other).max() > 0
        assert_allclose(one, other, rtol=0, atol=tolerance * np.abs(other).max(), equal_nan=False)


@pytest.fixture(params=["dense", slow("sparse")])
def sparse(request, monkeypatch):
    if request.param == "sparse":
        monkeypatch.setattr("ssmjax.numerics.matrices.DENSE_LIMIT", 0)
    return request.param == "sparse"


def linked(arch, law, stiffness=STIFFNESS, *, sparse=False, as_one=False):
    """The arch with a spring between two nodes: as a sum, or as one function."""

    def spring(q, v):
        return stiffness * LAWS[law](LINK @ q) * LINK

    force = (lambda q, v: arch.force(q, v) + spring(q, v)) if as_one else arch.force + spring
    matrices = map(scipy.sparse.csr_array if sparse else np.asarray, (arch.mass, arch.stiffness))
    system = sj.System(*matrices, None, force, arch.load)
    assert system.K.is_sparse == sparse
    return system


def modes(system, sparse):
    return sj.modal_basis(system, 4, sparse=sparse).frequencies


def curvature(system, sparse):
    return sj.curvature(sj.spectral_submanifold(system, [0], sparse=sparse)).total


def normal_form(system, sparse):
    form = sj.normal_form(system, [0], 3, sparse=sparse)
    return form.coefficient((2, 1)).imag, form.embed(1e-3) ** 2


def preload(system, sparse):
    loaded, q = sj.preload(system, 100 * MIDDLE), 1e-4 * LINK
    return loaded.equilibrium, loaded.K @ LINK, loaded.force(q, q)


def project(system, sparse):
    """The reduced force at one physical state, so that the modes' signs do not matter."""
    model = sj.project(system, [0, 1, 2], sparse=sparse)
    x = 1e-3 * (MIDDLE + LINK) @ model.mass_shapes
    return model.shapes @ model.force(x, x)


def test_a_sum_keeps_the_structure(arch):
    system, q = linked(arch, "cubic"), 1e-3 * np.random.default_rng(0).normal(size=arch.size)
    assert jax.tree.structure(system.force.mesh) == jax.tree.structure(arch.force.mesh)
    assert_allclose(system.force.mesh.coordinates, arch.force.mesh.coordinates)
    assert_allclose(sj.probe(system, 0.5, "z"), MIDDLE)
    assert_allclose(sj.stress(system, q), sj.stress(arch, q))
    assert_allclose(sj.body_load(system, "z"), sj.body_load(arch, "z"))


@pytest.mark.slow
def test_a_preloaded_sum_keeps_the_structure_and_takes_more_terms(arch):
    loaded = sj.preload(linked(arch, "cubic"), 100 * MIDDLE)
    assert_allclose(sj.probe(loaded, 0.5, "z"), MIDDLE)
    assert_allclose(sj.stress(loaded, 0 * MIDDLE), sj.stress(arch, loaded.equilibrium))
    more = sj.System(loaded.mass, loaded.stiffness, force=loaded.force + (lambda q, v: 7 * q))
    assert_allclose(sj.probe(more, 0.5, "z"), MIDDLE)
    assert_same(more.stiffness - loaded.stiffness, 7 * np.eye(29))


def test_a_sum_answers_before_it_is_in_a_system(arch):
    def cube(q, v):
        return q**3

    assert (cube + arch.force).mesh is arch.force.mesh
    tensors = sj.Polynomial(cubic=([[0, 0, 0, 0]], [2.0]))
    assert (tensors + cube + arch.force).mesh is arch.force.mesh
    assert (tensors + cube).mesh is None
    assert_allclose((tensors + cube + tensors)(PAIR, PAIR), [5, -1])


def test_the_slope_of_a_term_counts_in_the_modes(arch, sparse):
    stiffness = arch.stiffness + STIFFNESS * np.outer(LINK, LINK)
    expected = scipy.linalg.eigvalsh(stiffness, arch.mass)[:4] ** 0.5
    assert_same(modes(linked(arch, "smooth", sparse=sparse), sparse), expected)


@pytest.mark.parametrize("law", ["cubic", slow("smooth")])
@pytest.mark.parametrize("result", [slow(curvature), slow(normal_form), slow(preload), project])
def test_a_sum_is_the_same_as_one_function(arch, result, law, sparse):
    found, expected = (
        result(linked(arch, law, sparse=sparse, as_one=as_one), sparse) for as_one in (False, True)
    )
    assert_same(found, expected)


@pytest.mark.slow
@pytest.mark.parametrize("result", [modes, curvature, normal_form, preload, project])
def test_gradients_pass_through_a_term(arch, result, sparse):
    """Differences of the one function check them."""

    def number(scale, as_one=False):
        system = linked(arch, "cubic", scale * STIFFNESS, sparse=sparse, as_one=as_one)
        return jnp.linalg.norm(jnp.ravel(jax.tree.leaves(result(system, sparse))[0]))

    expected = central_difference(lambda scale: number(scale, as_one=True), 1.0, 1e-2)
    assert jax.grad(number)(1.0) == pytest.approx(expected, rel=1e-5)


@pytest.mark.slow
def test_a_sum_is_built_and_preloaded_under_jit(arch):
    def loaded(stiffness):
        return preload(linked(arch, "cubic", stiffness), sparse=False)

    assert_same(jax.jit(loaded)(STIFFNESS), loaded(STIFFNESS))


def test_cubic_terms_share_their_tensors_and_others_keep_their_law():
    tensors = sj.Polynomial(cubic=([[0, 0, 0, 0]], [2.0]))
    cubic = sj.System(MASS, SPRINGS, force=tensors + (lambda q, v: q**2))
    assert sj.project(cubic, [0, 1]).force.tensors is not None
    stop = cubic.force + (lambda q, v: jnp.maximum(q - 0.5, 0) + v * jnp.abs(v))
    model = sj.project(sj.System(MASS, SPRINGS, force=stop), [0, 1])
    assert model.force.uses_velocity and not model.force.is_smooth
    x = PAIR @ model.mass_shapes
    assert_allclose(model.mass_shapes @ model.force(x, 2 * x), [2 + 1 + 0.5 + 4, 1 - 4])


@pytest.mark.parametrize(
    ("first", "second", "stiffness"),
    [
        (lambda q, v: jnp.exp(q), lambda q, v: -jnp.cos(q), np.eye(2)),
        (lambda q, v: jnp.maximum(q, 0), lambda q, v: jnp.minimum(q, 0), np.eye(2)),
        (lambda q, v: q[0] * np.array([0, 1]), lambda q, v: q[1] * np.array([1, 0]), SWAP),
    ],
    ids=["constants", "kinks", "asymmetries"],
)
def test_only_the_total_must_be_zero_and_smooth_at_rest(first, second, stiffness):
    system = sj.System(MASS, SPRINGS, force=sj.Polynomial() + first + second)
    assert_allclose(system.stiffness, SPRINGS + stiffness)
    assert system.force.is_flat_at_rest


def test_a_fault_of_one_term_is_the_sums():
    with pytest.raises(sj.InputError, match="constant part"):
        sj.System(MASS, SPRINGS, force=sj.Polynomial() + (lambda q, v: 1 + q))
    with pytest.raises(sj.InputError, match="shape"):
        sj.System(MASS, SPRINGS, force=sj.Polynomial() + (lambda q, v: q[:1] ** 3))
    with pytest.raises(sj.InputError, match="Pass a function"):
        sj.Polynomial() + SPRINGS
    kinked = sj.System(MASS, SPRINGS, force=sj.Polynomial() + (lambda q, v: jnp.abs(q)))
    with pytest.raises(sj.InputError, match="kink"):
        sj.normal_form(kinked, [0], 3)


def test_a_black_box_is_refused_in_a_sum():
    box, tensors = sj.BlackBox(lambda q: q**3), sj.Polynomial()
    bound = sj.System(MASS, SPRINGS, force=box).force
    for first, second in [(box, tensors), (tensors, bound), (lambda q, v: q**2, box)]:
        with pytest.raises(sj.InputError, match="BlackBox cannot be a term"):
            first + second


def with_velocities(scale=1.0, *, as_function=False):
    """Two DOFs, with every quadratic and cubic term in `(q, v)`."""
    random = np.random.default_rng(0)
    quadratic, cubic = (0.1 * scale * random.normal(size=(2, *[4] * k)) for k in (2, 3))

    def function(q, v):
        x = jnp.append(q, v)
        return jnp.einsum("kij,i,j", quadratic, x, x) + jnp.einsum("kijl,i,j,l", cubic, x, x, x)

    force = function if as_function else sj.Polynomial(quadratic, cubic)
    return sj.System(MASS, SPRINGS, sj.Rayleigh(0.05), force, PAIR)


def value(system):
    return system.force(0.3 * PAIR, np.array([0.7, 0.2]))


def reduced_value(system):
    return sj.project(system, [1]).force(jnp.array([0.3]), jnp.array([-0.8]))


def second_order(system):
    return sj.spectral_submanifold(system, [0]).coefficients


def third_order(system):
    form = sj.normal_form(system, [0], 3)
    return form.coefficient((2, 1)), form.embed(0.3 + 0.1j)


def preloaded(system):
    """A term in `q v` becomes damping about the equilibrium."""
    loaded = sj.preload(system, 0.3 * PAIR)
    return loaded.equilibrium, loaded.stiffness, loaded.damping, value(loaded)


def response(system):
    model = sj.project(system, [0, 1])
    return sj.periodic_orbit(model, sj.Forcing(0.05, 0.7)).rms


@pytest.mark.parametrize(
    "result",
    [value, reduced_value, second_order, slow(third_order), slow(preloaded), slow(response)],
)
def test_a_polynomial_of_velocities_is_the_same_as_a_function(result):
    assert_same(result(with_velocities()), result(with_velocities(as_function=True)))


@pytest.mark.slow
def test_van_der_pols_term_as_a_tensor_and_in_a_sum():
    """Averaging `k q^2 v` gives `z' = i z - k z^2 conj(z) / 2`, and `q^3` adds `3 i / 2`."""

    def coefficient(k):
        tensor = jnp.zeros((1, 2, 2, 2)).at[0, 0, 0, 1].set(k)
        force = sj.Polynomial(cubic=tensor) + (lambda q, v: q**3)
        return sj.normal_form(sj.System([[1.0]], [[1.0]], force=force), [0], 3).coefficient((2, 1))

    assert_allclose(coefficient(0.4), -0.2 + 1.5j)
    assert jax.grad(lambda k: coefficient(k).real)(0.4) == pytest.approx(-0.5)


def test_two_sparse_systems_in_turn_are_each_factorised_once(monkeypatch):
    factorised, real = [], solvers.factorise
    monkeypatch.setattr(solvers, "factorise", lambda a: factorised.append(a) or real(a))
    monkeypatch.setattr(solvers, "_KEPT", {})
    size = 2001
    mass, stiffness = scipy.sparse.eye_array(size), chain(np.ones(size), sparse=True)
    systems = {k: sj.System(mass, k**2 * stiffness) for k in (1, 2)}
    for count in (2, 4):
        for k, system in systems.items():
            expected = 2 * k * np.sin((np.arange(count) + 0.5) * np.pi / (2 * size + 1))
            assert_allclose(sj.modal_basis(system, count).frequencies, expected)
    assert len(factorised) == 2
