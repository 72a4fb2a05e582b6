import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from ssmjax.forces import programs
from ssmjax.manifold import monomials
from ssmjax.manifold.series import compose

MATRIX = np.array([[2.0, 0.3], [0.1, 3.0]])


def elementwise(x, xp=jnp):
    return xp.exp(x) * xp.cos(x[::-1]) / (2 + x) + (1 + x[0] * x) ** 1.5 + xp.arctan(x) + 2.0**x


def looped(x, xp=jnp):
    def step(total, row):
        return xp.sin(total + row @ x), total * x[0]

    if xp is jnp:
        total, steps = jax.lax.scan(jax.checkpoint(step), jnp.ones(()), MATRIX)
        return total + steps
    first, second = step(1.0, MATRIX[0]), step(step(1.0, MATRIX[0])[0], MATRIX[1])
    return second[0] + np.array([first[1], second[1]])


def mapped(x, xp=jnp):
    """One loop that carries nothing, and one that scans backwards and carries a count too."""
    if xp is np:
        return x[0] * x**2 + (x[1] + 2 * x[0]) * x[0]

    def step(carry, entry):
        return (carry[0] + 1, carry[1] + carry[0] * entry * x[0]), None

    (_, total), _ = jax.lax.scan(step, (1, 0.0), x, reverse=True)
    return jax.lax.map(lambda entry: x[0] * entry**2, x) + total


EXPONENTIAL = Primitive("unheard_of")
EXPONENTIAL.def_abstract_eval(lambda x: x)
ad.defjvp(EXPONENTIAL, lambda change, x: change * EXPONENTIAL.bind(x))
batching.defvectorized(EXPONENTIAL)
mlir.register_lowering(EXPONENTIAL, mlir.lower_fun(jnp.exp, multiple_results=False))


def unheard_of(x, xp=jnp):
    return x[::-1] * (EXPONENTIAL.bind if xp is jnp else np.exp)(x)


def without_a_rule(x, xp=jnp):
    soft = jax.nn.softplus(x) if xp is jnp else np.log1p(np.exp(x))
    return xp.linalg.solve(MATRIX + xp.outer(x, x[::-1]), soft)


@pytest.mark.parametrize(
    "function",
    [elementwise, looped, mapped, unheard_of, pytest.param(without_a_rule, marks=pytest.mark.slow)],
)
def test_against_cauchys_integral(function):
    powers = monomials.up_to(2, 3)
    series = np.random.default_rng(0).normal(size=(len(powers), 2)) / 2
    series[0] = 0
    found = jax.jit(lambda x: compose(function, [x], 2, 3))(series)
    ring = 0.05 * np.exp(2j * np.pi * np.arange(16) / 16)
    values = [
        [function(np.prod(np.array([a, b]) ** powers, axis=1) @ series, np) for b in ring]
        for a in ring
    ]
    expected = np.fft.fft2(values, axes=(0, 1))[*powers.T].real / 16**2
    np.testing.assert_allclose(found, expected / 0.05 ** powers.sum(1)[:, None], atol=1e-9)


def test_series_are_right_if_jax_renames_every_primitive(monkeypatch):
    monkeypatch.setattr(programs, "_KINDS", {})
    test_against_cauchys_integral(mapped)


def test_monomials_are_numbered_in_order():
    powers = monomials.up_to(6, 5)
    assert monomials.index(powers).tolist() == list(range(462))
