import jax
import numpy as np

from ssmjax.response.methods.newton import _after_swaps


def test_the_order_of_the_rows_is_that_of_swapping_them_in_turn():
    places, random = np.arange(40), np.random.default_rng(0)
    chain = np.minimum(places + 1, 39)
    for pivots in (places, chain, np.full(40, 39), *random.integers(places, 40, (20, 40))):
        expected = places.copy()
        for place, other in enumerate(pivots):
            expected[[place, other]] = expected[[other, place]]
        np.testing.assert_array_equal(jax.jit(_after_swaps)(pivots), expected)
