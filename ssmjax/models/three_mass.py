"""The paper's first example."""

from typing import Any

import jax.numpy as jnp

from ssmjax.errors import InputError
from ssmjax.forces import Polynomial
from ssmjax.numerics import full_precision, real_array, require_positive
from ssmjax.system import System


@full_precision
def three_mass(
    frequencies: Any = (2.0, 3.0, 5.0), damping_ratios: Any = (0.01, 0.02, 0.08)
) -> System:
    """A unit mass on three orthogonal springs, loaded along the first.

    Spring i has the Green strain `q_i + |q|^2 / 2` and the stiffness `frequencies[i]**2`.

    >>> three_mass().size
    3
    """
    frequencies = real_array(frequencies, "frequencies")
    ratios = real_array(damping_ratios, "damping_ratios").astype(frequencies.dtype)
    if frequencies.shape != (3,) or ratios.shape not in ((), (3,)):
        raise InputError("There are three springs. Give three frequencies and damping ratios.")
    require_positive(frequencies, "A frequency")
    require_positive(ratios, "A damping ratio", or_zero=True)
    springs, identity = frequencies**2, jnp.eye(3, dtype=frequencies.dtype)
    quadratic = jnp.einsum("k,ij->kij", springs / 2, identity)
    quadratic += jnp.einsum("ki,j->kij", identity, springs)
    cubic = jnp.einsum("ki,jl->kijl", identity, identity) * springs.sum() / 2
    return System(
        mass=identity,
        stiffness=jnp.diag(springs),
        damping=jnp.diag(2 * ratios * frequencies),
        force=Polynomial(quadratic, cubic),
        load=identity[0],
    )
