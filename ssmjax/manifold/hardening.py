"""A master's hardening, with every slave and with some: `Im c` in `z' = ... + c z^2 conj(z)`.

The master's motion drives each mode to second order, and that motion acts back on the master. This
is `normal_form` at order three, without the terms that `c` does not need. A cubic force then needs
only the programs that a selection and its projection compile anyway.
"""

import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from ssmjax.errors import AccuracyWarning
from ssmjax.forces import Force, directional_derivative
from ssmjax.manifold.coupling import Quadratic, quadratic_forces
from ssmjax.manifold.forces import has_terms
from ssmjax.manifold.normal_form import normal_form
from ssmjax.manifold.proportional import is_proportional
from ssmjax.manifold.slaves import divisors
from ssmjax.modal import MAX_TENSOR_MODES, ModalBasis, with_responses
from ssmjax.numerics import brief_kernel, epsilon, on_device
from ssmjax.system import System

# So many blocks of Lanczos stand in for the modes that a basis lacks.
_DEPTH = 8

# The two real directions `(q, v)` of a complex one.
Directions = Float[np.ndarray, "2 2 n"]


class Hardening(NamedTuple):
    """The whole system's, that of the kept modes, and the part of both from the cubic force."""

    whole: float
    kept: float
    cubic: float


@brief_kernel
def _loads(
    quadratic: Quadratic, own: Int[Array, ""], rate: Complex[Array, ""]
) -> Complex[Array, "2 n"]:
    """The quadratic force's terms in `z^2` and in `z conj(z)`, for the master at that place."""
    rows, v = jnp.pad(quadratic.seconds, ((0, 1), (0, 0))), own + len(quadratic.places) // 2 - 1
    qq, qv, vv, leak = rows[
        quadratic.places[jnp.array([own, own, v, own]), jnp.array([own, v, v, -2])]
    ]
    # Less than this is what the rounding errors in the master's shape would give alone.
    qq *= abs(qq).max() > epsilon(rows) ** 0.75 * abs(leak).max()
    square, mean = qq + 2 * rate * qv + rate**2 * vv, qq + 2 * rate.real * qv + abs(rate) ** 2 * vv
    return jnp.stack([square / 2, mean])


@brief_kernel
def _driven(
    basis: ModalBasis, used: Bool[np.ndarray, " k"], loads: Complex[Array, "2 n"], rate: Array
) -> tuple[Float[Array, "2 2 n"], Bool[Array, " k"]]:
    """The motion of these modes to second order, as it meets each part of the master's.

    The second result says which modes are in resonance with a term up to third order.
    """
    powers = np.array([[2, 0], [1, 1], [3, 0], [2, 1]], np.int32)
    rates, sizes = (
        powers @ jnp.stack([rate, rate.conj()]),
        abs(rate) * powers.sum(axis=1, dtype=np.int32),
    )
    diagonals = basis.modal_stiffness.diagonal(), basis.modal_damping.diagonal()
    values, singular = divisors(jnp.asarray(rates), jnp.asarray(sizes), *diagonals)
    modal = jnp.where(used[None] & ~singular[:2], loads @ basis.shapes / values[:2], 0)
    square, mean = -modal @ basis.shapes.T
    twice, still = jnp.stack([square, 2 * rate * square]), jnp.stack([mean, 2 * rate.real * mean])
    return jnp.stack([(twice + still).real, twice.imag]), singular.any(axis=0)


@brief_kernel
def _by_derivatives(force: Force, own: Array, driven: Float[Array, "k 2 2 n"]) -> Array:
    def on_master(*directions: Array) -> Array:
        rest = jnp.zeros_like(own[0])
        return directional_derivative(lambda x: force(*x), rest, *directions) @ own[0, 0]

    cubic = jax.vmap(on_master, (None, 0, 0))(own[0], own, own).sum() / 2
    return jnp.append(jax.vmap(jax.vmap(on_master), (None, 0))(own, driven).sum(axis=1), cubic)


def _on_master(system: System, own: Directions, driven: Float[np.ndarray, "k 2 2 n"]) -> np.ndarray:
    """The real part of its force in `z^2 conj(z)`: from each driven motion, and from its own."""
    force, dtype = system.force, system.M.dtype
    if not has_terms(force):
        return np.asarray(_by_derivatives(force, on_device(own, dtype), on_device(driven, dtype)))
    shape, motions = own[0, 0], driven[:, 0, 0]
    sizes = abs(motions).max(axis=1, keepdims=True) / abs(shape).max()
    vectors = np.vstack(
        [shape, np.where(sizes > 0, motions / np.where(sizes > 0, sizes, 1), shape)]
    )
    tensors = force.project(on_device(vectors.T, dtype), MAX_TENSOR_MODES).tensors
    assert tensors is not None
    quadratic, cubic = map(np.asarray, tensors)
    return np.append(2 * quadratic[0, 0, 1:] * sizes[:, 0], 3 * cubic[0, 0, 0, 0])


def hardening(
    system: System,
    modes: ModalBasis,
    masters: tuple[int, ...],
    master: int,
    basis: ModalBasis,
    kept: tuple[int, ...],
) -> Hardening:
    """That of `master`, for known values. It raises what `normal_form` does where there is none.

    Args:
        modes: Every mode, or the lowest ones.
        masters: Those of an SSM that was computed before, with `master` among them.
        basis: One that holds the labels `kept`.
    """

    def require_normal_form() -> None:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AccuracyWarning)
            normal_form(system, [master], 3, basis=modes)

    half = float(np.asarray(modes.modal_damping)[master, master]) / 2
    square = float(np.asarray(modes.modal_stiffness)[master, master]) - half**2
    system.force.require_flat_at_rest("The SSM")
    if not (square > 0 and system.force.is_smooth and is_proportional(system, modes)):
        require_normal_form()
    rate, whole = complex(-half, square**0.5), modes
    eigenvalue = on_device(rate, np.result_type(system.M.dtype, np.complex64))
    quadratic = quadratic_forces(system.force, modes.shapes, np.array(masters, np.int32))
    loads = _loads(quadratic, on_device(masters.index(master)), eigenvalue)
    parts = np.vstack([np.asarray(loads).real, np.asarray(loads)[:1].imag])
    if modes.exact < system.size and parts.any():
        whole = with_responses(system, modes, parts[parts.any(axis=1)].T, _DEPTH)
    by_all, resonant = _driven(whole, np.ones(len(whole.labels), bool), loads, eigenvalue)
    by_kept, _ = _driven(basis, np.isin(basis.labels, kept), loads, eigenvalue)
    if np.delete(np.asarray(resonant), master).any():
        require_normal_form()

    own = (
        np.array([[1, rate.real], [0, rate.imag]])[..., None] * np.asarray(modes.shapes)[:, master]
    )
    *back, cubic = (_on_master(system, own, np.stack([by_all, by_kept])) / (2 * rate.imag)).tolist()
    return Hardening(whole=cubic + back[0], kept=cubic + back[1], cubic=cubic)
