"""Forces that are given as JAX functions: what is told of them, and their slopes at rest."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from jax.extend.core import Primitive
from numpy.testing import assert_allclose

import ssmjax as sj
from ssmjax.forces import programs, softened
from ssmjax.forces.function import VARIABLE, FunctionForce, dependence
from ssmjax.numerics.operators import operator
from tests.helpers import central_difference

EYE, SPRINGS = np.eye(2), np.array([[2.0, -1.0], [-1.0, 2.0]])
PAIR, SKEW = np.array([1.0, -1.0]), np.array([[0.0, 1.0], [-1.0, 0.0]])


def test_a_force_keeps_the_values_that_it_was_given():
    """Compiled code must not be reused after a closed-over value changes."""
    settings = {}

    def force(q, v):
        return jax.jit(lambda x: settings["inner"] * x)(settings["outer"] * q**2)

    systems = []
    for settings["outer"], settings["inner"] in [(1.0, 1.0), (2.0, 1.0), (2.0, 3.0)]:
        systems.append(sj.System([[1.0]], [[1.0]], force=force))
    found = [sj.project(system, [0]).force.quadratic.item() for system in systems]
    assert found == [1, 2, 6]
    assert jax.tree.structure(systems[0]) == jax.tree.structure(systems[1])


def with_rule(k):
    @jax.custom_jvp
    def square(x):
        return k * x**2

    square.defjvp(lambda x, dx: (square(x[0]), 2 * k * x[0] * dx[0]))
    return sj.System([[1.0]], [[1.0]], force=lambda q, v: square(q))


def quadratic_term(system):
    return jax.jit(lambda force: force.coefficients(jnp.eye(1), jnp.eye(1), 2).sum())(system.force)


def test_a_derivative_rule_uses_its_own_constants():
    compiled = jax.jit(lambda force: force.coefficients(jnp.eye(1), jnp.eye(1), 2).sum())
    assert [compiled(with_rule(jnp.array([k])).force) for k in (1.0, 2.0)] == [1, 2]

    def term(k):
        return compiled(with_rule(k).force)

    assert jax.grad(term)(jnp.array([3.0])) == 1
    assert jax.jit(jax.vmap(term))(jnp.array([[3.0], [4.0]])).tolist() == [3, 4]


def with_reverse_rule(function):
    wrapped = jax.custom_vjp(function)
    wrapped.defvjp(lambda x: (function(x), x), lambda x, bar: jax.vjp(function, x)[1](bar))
    return wrapped


def unheard_of():
    """A new primitive, whose name is always the same."""
    primitive = Primitive("unheard_of")
    primitive.def_abstract_eval(lambda x: x)
    return primitive.bind


def test_a_reverse_rule_is_not_needed():
    square = with_reverse_rule(lambda x: 3 * x**2)
    assert quadratic_term(sj.System([[1.0]], [[1.0]], force=lambda q, v: square(q))) == 3


def test_programs_are_equal_only_if_nothing_can_hide_in_them():
    def structure(function):
        return jax.tree.structure(sj.System(EYE, SPRINGS, force=lambda q, v: function(q)))

    def outside(k):
        call = jax.custom_jvp(
            lambda x: jax.pure_callback(lambda y: k * y**2, x, x, vmap_method="expand_dims")
        )
        call.defjvp(lambda x, dx: (call(x[0]), 2 * x[0] * dx[0]))
        return call

    def drawn(seed):
        key = jax.random.key(seed)
        return jax.jit(lambda q: jax.random.normal(key, (2,)) * q**2)

    def sloped(k):
        call = jax.custom_jvp(jnp.floor)
        call.defjvp(lambda x, dx: (call(x[0]), k * x[0] * dx[0]))
        return lambda q: call(q) * q**2

    def unknown():
        return jax.tree.structure(FunctionForce(lambda q, v: unheard_of()(q), 2, float))

    assert structure(lambda q: jax.nn.relu(q - 1)) == structure(lambda q: jax.nn.relu(q - 2))
    assert len({structure(lambda q: jax.nn.softmax(q) * q**2) for _ in range(2)}) == 1
    assert unknown() != unknown()
    assert structure(sloped(1)) != structure(sloped(2))
    assert structure(outside(1)) != structure(outside(2))
    assert structure(drawn(1)) != structure(drawn(2))
    mutable = jax.new_ref(jnp.ones(2))
    with pytest.raises(sj.InputError, match="mutable"):
        structure(lambda q: mutable[...] * q**2)


def through_a_mutable_array(q, v):
    store = jax.new_ref(jnp.zeros(2))
    store[...] = jnp.sin(v)
    return store[...] * q**2


@pytest.mark.parametrize(
    ("force", "traits"),
    [
        (lambda q, v: jnp.stack([q[0] * q[1] / 2, (SPRINGS @ q)[1] ** 3]), "cubic"),
        (lambda q, v: jnp.zeros(2).at[0].set(q[1] ** 2), "cubic"),
        (lambda q, v: jnp.where(np.array([True, False]), q**3, 0), "cubic"),
        (lambda q, v: with_reverse_rule(lambda x: x**3)(q), "cubic"),
        (lambda q, v: jax.checkpoint(lambda x: x**3)(q), "cubic"),
        (lambda q, v: q**2 * q**2, ""),
        (lambda q, v: jax.grad(lambda x: (jnp.tanh(x) * jnp.log2(1 + x)).sum())(q), ""),
        (lambda q, v: q**3 / jnp.sqrt(1 + q**2), ""),
        (lambda q, v: q**2 * v, "velocity"),
        (lambda q, v: jax.nn.relu(q - 1), "kinks"),
        (lambda q, v: jnp.clip(q, -1, 1) ** 2, "kinks"),
        (lambda q, v: v * jnp.abs(v), "velocity kinks"),
        (lambda q, v: jnp.where(q > 1, q**2, 0), "kinks jumps"),
        (lambda q, v: q**2 * q.astype(int).astype(float), "kinks jumps"),
        (lambda q, v: q**2 * q.at[0].apply(jnp.floor), "kinks jumps"),
        (lambda q, v: jnp.sign(v), "velocity kinks jumps"),
        (lambda q, v: q**2 * unheard_of()(v), "velocity kinks jumps"),
        (through_a_mutable_array, "velocity kinks jumps"),
    ],
)
def test_the_traits_of_a_function(force, traits):
    found = FunctionForce(force, 2, float)
    names = {"cubic": found.is_cubic, "velocity": found.uses_velocity}
    names |= {"kinks": not found.is_smooth, "jumps": found.has_jumps}
    assert " ".join(name for name, holds in names.items() if holds) == traits


def cube(x):
    return x**3


def by_while(q):
    return jax.lax.while_loop(lambda s: s[0] < 2, lambda s: (s[0] + 1, s[1] * q), (0, q))[1]


@pytest.mark.parametrize(
    "force",
    [
        lambda q: jax.lax.map(cube, q),
        lambda q: jax.lax.map(with_reverse_rule(cube), q, batch_size=1),
        lambda q: jax.lax.fori_loop(0, 2, lambda _, x: x * q, q),
        lambda q: jax.grad(lambda x: jax.lax.map(lambda y: y**4 / 4, x).sum())(q),
        lambda q: jax.lax.cond(q[0] < 1, cube, jnp.zeros_like, q),
        jax.checkpoint(jax.jit(with_reverse_rule(cube))),
        by_while,
    ],
    ids=["map", "map of a rule", "fori", "gradient of a map", "cond", "calls", "while"],
)
def test_a_normal_form_sees_through_loops_and_calls(force):
    """Duffing's frequency is `1 + 3 a^2 / 8` with `a = 2 |z|`, however its cube is written."""
    form = sj.normal_form(sj.System([[1.0]], [[1.0]], force=lambda q, v: force(q)), [0], 3)
    assert_allclose(form.coefficient((2, 1)), 1.5j)


def test_an_operation_that_lacks_a_parameter_is_unknown():
    jaxpr = jax.make_jaxpr(lambda x: jax.lax.map(jnp.sin, x**3))(PAIR).jaxpr
    bare = jaxpr.replace(eqns=[step.replace(params={}) for step in jaxpr.eqns])
    known, found = ({x.kind for x in programs.Program(j).operations()} for j in (jaxpr, bare))
    assert {programs.Kind.LOOP, programs.Kind.WHOLE_POWER} <= known - found
    assert dependence(programs.Program(bare), VARIABLE).jumps


@pytest.mark.parametrize(
    "step",
    [
        with_reverse_rule(lambda x: (jnp.sign(x) + 1) / 2),
        jax.checkpoint(lambda x: (jnp.sign(x) + 1) / 2),
        lambda x: jnp.stack([jnp.where(positive, 1.0, 0.0) for positive in x > 0]),
    ],
    ids=["reverse rule", "checkpoint", "unpacked"],
)
def test_a_jump_is_softened_however_it_is_wrapped(step):
    """The mean of a unit step from -0.3 to 0.7 is 0.7."""
    force, q = FunctionForce(lambda q, v: step(q), 2, float), 0.2 * PAIR
    assert_allclose(jax.jit(softened)(force, q, q, PAIR, PAIR), [0.7, 0.3])


@pytest.mark.parametrize(
    ("force", "stiffness", "damping", "flat"),
    [
        (lambda k, q, v: k * jnp.sin(q) + jnp.tanh(SKEW @ v / k), 3 * EYE, SKEW / 3, True),
        (lambda k, q, v: k * PAIR * jnp.maximum(PAIR @ q, 0), 1.5 * np.outer(PAIR, PAIR), 0, False),
        (lambda k, q, v: k * jnp.abs(q) + jnp.sign(v) + k * v, 0, 3 * EYE, False),
        (lambda k, q, v: k * jnp.maximum(q - 1, 0) + v * jnp.abs(v), 0, 0, True),
        (lambda k, q, v: k * jnp.sin((EYE + SKEW) @ q), 3 * EYE, 0, False),
    ],
    ids=["smooth", "kink", "jump", "gap", "not symmetric"],
)
@pytest.mark.parametrize(
    "call", ["eager", *(pytest.param(x, marks=pytest.mark.slow) for x in ("traced", "inside jit"))]
)
def test_a_slope_at_rest_moves_into_the_matrices(force, stiffness, damping, flat, call):
    q, v = np.array([[0.3, -1.2], [0.7, 0.4]])

    def parts(k):
        system = sj.System(EYE, SPRINGS, sj.Rayleigh(0.1, 0.2), lambda q, v: force(k, q, v))
        matrix = system.C.matrix(system.M, system.K).matrix
        whole = system.stiffness @ q + matrix @ v + system.force(q, v)
        return system.stiffness, matrix, whole, system.force.is_flat_at_rest

    given = 0.1 * EYE + 0.2 * SPRINGS
    expected = (
        SPRINGS + stiffness,
        given + damping,
        SPRINGS @ q + given @ v + force(3.0, q, v),
        flat,
    )
    calls = {
        "eager": parts,
        "traced": jax.jit(parts),
        "inside jit": jax.jit(parts, static_argnums=0),
    }
    for value, right in zip(calls[call](3.0), expected, strict=True):
        assert_allclose(value, right, atol=1e-14)


@pytest.mark.slow
def test_frequencies_follow_a_slope_that_is_traced():
    def lowest(k):
        return sj.modal_basis(sj.System(EYE, SPRINGS, force=lambda q, v: k * q + q**3)).frequencies[
            0
        ]

    assert jax.grad(lowest)(0.0) == pytest.approx(0.5)
    assert_allclose(jax.vmap(lowest)(jnp.array([0.0, 3.0])), [1, 2])


@pytest.mark.slow
def test_a_polynomial_keeps_a_slope_that_is_not_symmetric():
    def model(k):
        return sj.project(
            sj.System(EYE, np.diag([1.0, 2]), force=lambda q, v: k * SKEW @ q + q**3), [0, 1]
        )

    assert_allclose(model(2.0).force(PAIR, PAIR), 2 * SKEW @ PAIR + PAIR)
    assert np.isnan(jax.jit(lambda k: model(k).frequencies)(2.0)).all()


def test_only_taylor_coefficients_refuse_a_kink():
    system = sj.System([[1.0]], [[1.0]], force=lambda q, v: 6 * jnp.maximum(q, 0))
    assert sj.project(system, [0]).frequencies == pytest.approx([2])
    assert np.isnan(quadratic_term(system))
    for expand in (sj.spectral_submanifold, sj.normal_form):
        with pytest.raises(sj.InputError, match="kink"):
            expand(system, [0])


def test_modal_damping_applies_to_the_new_modes_beside_a_slope():
    mass, ratios = np.diag([1.0, 2.0]), np.array([0.01, 0.03])

    def exact(k):
        values, shapes = scipy.linalg.eigh(SPRINGS + k * EYE, mass)
        return mass @ shapes * (2 * ratios * values**0.5) @ shapes.T @ mass + k * EYE

    def found(k):
        return sj.System(mass, SPRINGS, sj.ModalDamping(ratios), lambda q, v: k * (q + v)).damping

    value, change = jax.jit(lambda k: jax.jvp(found, (k,), (1.0,)))(0.5)
    assert_allclose(value, exact(0.5))
    assert_allclose(change, central_difference(exact, 0.5, 1e-3), rtol=1e-8)


def test_modal_damping_has_a_ratio_for_each_mode_with_mass():
    """The condensed stiffness is `diag(1, 4)`."""
    mass, stiffness = np.diag([1.0, 1, 0]), np.array([[2.0, 0, -1], [0, 4, 0], [-1, 0, 1]])
    system = sj.System(mass, stiffness, sj.ModalDamping([0.01, 0.02]), lambda q, v: 0.5 * v)
    assert_allclose(system.damping, np.diag([0.52, 0.58, 0.5]), atol=1e-4)


@pytest.mark.slow
def test_a_sparse_system_stays_sparse():
    size = 2001
    identity = scipy.sparse.eye_array(size)
    chain = scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(size, size))
    ends = np.zeros(size)
    ends[[3, 1500]] = PAIR
    link = scipy.sparse.csr_array(np.outer(ends, ends))

    def build(k):
        def force(q, v):
            return k * jnp.sin(q) + ends * jnp.maximum(ends @ q, 0) + ends * jnp.tanh(ends @ v)

        return sj.System(identity, chain, sj.Rayleigh(stiffness=0.1), force)

    system = build(3.0)
    assert abs(operator(system.stiffness).on_host() - chain - 3 * identity - link / 2).max() < 1e-14
    assert abs(operator(system.damping).on_host() - 0.1 * chain - link).max() < 1e-14
    assert jax.grad(lambda k: build(k).stiffness.data.sum())(0.0) == size
