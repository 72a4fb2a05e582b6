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
from jaxtyping import Array, Bool, Complex, Float

from ssmjax.errors import AccuracyWarning
from ssmjax.forces import Force, directional_derivative
from ssmjax.manifold.coupling import quadratic_forces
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


def _loads(
    force: Force, basis: ModalBasis, masters: tuple[int, ...], own: int, rate: complex
) -> Complex[np.ndarray, "2 n"]:
    """The quadratic force's terms in `z^2` and in `z conj(z)`."""
    seconds, places = quadratic_forces(force, basis.shapes, np.array(masters, np.int32))
    rows, v = np.pad(np.asarray(seconds, float), ((0, 1), (0, 0))), own + len(masters)
    qq, qv, vv, leak = rows[places[[own, own, v, own], [own, v, v, -2]]]
    # Less than this is what the rounding errors in the master's shape would give alone.
    qq *= abs(qq).max() > epsilon(seconds) ** 0.75 * abs(leak).max()
    square, mean = qq + 2 * rate * qv + rate**2 * vv, qq + 2 * rate.real * qv + abs(rate) ** 2 * vv
    return np.stack([square / 2, mean])


def _divisors(
    basis: ModalBasis, rate: complex
) -> tuple[Complex[np.ndarray, "4 k"], Bool[np.ndarray, "4 k"]]:
    """Those of `z^2`, `z conj(z)`, `z^3` and `z^2 conj(z)`, and which are zero."""
    powers = np.array([[2, 0], [1, 1], [3, 0], [2, 1]])
    matrices = map(np.asarray, (basis.modal_stiffness, basis.modal_damping))
    sizes = powers.sum(axis=1) * abs(rate)
    return divisors(powers @ [rate, rate.conjugate()], sizes, *map(np.diagonal, matrices))


def _driven(
    basis: ModalBasis, labels: tuple[int, ...], loads: Complex[np.ndarray, "2 n"], rate: complex
) -> Directions:
    """The motion of these modes to second order, as it meets each part of the master's."""
    columns = list(basis.columns(labels))
    shapes = np.asarray(basis.shapes)[:, columns]
    values, singular = (part[:2, columns] for part in _divisors(basis, rate))
    square, mean = -(loads @ shapes / np.where(singular, np.inf, values)) @ shapes.T
    twice, still = np.outer([1, 2 * rate], square), np.outer([1, 2 * rate.real], mean.real)
    return np.stack([twice.real + still, twice.imag])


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
    loads = _loads(system.force, modes, masters, masters.index(master), rate)
    if modes.exact < system.size and loads.any():
        parts = np.vstack([loads.real, loads[:1].imag])
        whole = with_responses(system, modes, parts[parts.any(axis=1)].T, _DEPTH)
    if np.delete(_divisors(whole, rate)[1], master, axis=1).any():
        require_normal_form()

    own = (
        np.array([[1, rate.real], [0, rate.imag]])[..., None] * np.asarray(modes.shapes)[:, master]
    )
    driven = _driven(whole, whole.labels, loads, rate), _driven(basis, kept, loads, rate)
    *back, cubic = (_on_master(system, own, np.stack(driven)) / (2 * rate.imag)).tolist()
    return Hardening(whole=cubic + back[0], kept=cubic + back[1], cubic=cubic)
