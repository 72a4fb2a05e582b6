"""Entries that are NaN, as padding or as failures, and the derivatives of those beside them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ssmjax as sj
from ssmjax.response.failures import failure, guarded
from tests.helpers import duffing


@pytest.mark.parametrize("differentiate", [jax.jacfwd, jax.jacrev])
def test_a_failure_has_no_derivative_and_padding_has_zero_and_neither_spreads(differentiate):
    def roots(shared):
        def root(x, wanted):
            return guarded(x > 0, jnp.sqrt, shared * x, blank=lambda: failure(shared, wanted))

        return jax.vmap(root)(jnp.array([4.0, -1.0, -1.0]), jnp.array([True, True, False]))

    np.testing.assert_array_equal(jax.jit(differentiate(roots))(1.0), [1, np.nan, 0])
    assert jax.jit(differentiate(lambda x: jnp.nansum(roots(x))))(1.0) == 1


def sums(damping, amplitude):
    """Each is a sum over real entries, and under `jit` over padding too."""
    forcing, method = sj.Forcing(amplitude, (0.6, 2.0)), sj.HarmonicBalance(5, tolerance=1e-3)
    branch = sj.forced_response(duffing(damping), forcing, method, max_points=200)
    peaks = jnp.stack([sj.observe(x, 0).peak for x in branch.orbits_at(1.0, max_orbits=2)])
    parts = [
        peaks,
        peaks**2,
        [fold.frequency for fold in branch.folds[1:3]],
        sj.observe(branch.track([1.2, 1.0, 1.3]), 0).peak,
        jnp.where(branch.frequency == 0.6, branch.rms, np.nan),
    ]
    return jnp.stack([jnp.nansum(jnp.asarray(part)) for part in parts])


@pytest.mark.slow
def test_padding_and_a_failed_member_leave_the_gradient_of_the_rest():
    def batch(damping):
        return jax.vmap(sums, (None, 0))(damping, jnp.array([0.1, np.nan])).sum(0)

    expected = (sums(0.0501, 0.1) - sums(0.0499, 0.1)) / 2e-4
    assert expected[0] == pytest.approx(-0.2274872, rel=1e-4)
    np.testing.assert_allclose(jax.jit(jax.jacrev(batch))(0.05), expected, rtol=1e-3)
