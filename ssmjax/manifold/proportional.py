"""An SSM needs damping that is diagonal in the modes."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ssmjax.errors import InputError, warn
from ssmjax.modal import ModalBasis
from ssmjax.numerics import brief_kernel, concrete, detach, epsilon
from ssmjax.system import System


class Coupling(NamedTuple):
    """The largest `|c_ij| / sqrt(c_ii c_jj)`, its place, and whether it is more than rounding."""

    size: Float[Array, ""]
    pair: Int[Array, "2"]
    is_real: Bool[Array, ""]


@brief_kernel
def damping_coupling(damping: Float[Array, "k k"]) -> Coupling:
    own, eps = abs(damping.diagonal()), epsilon(damping)
    # The floor keeps rounding noise on undamped modes from counting as coupling.
    scale = jnp.sqrt(own + 1e6 * eps * own.max() * (own < 1e3 * eps * own.max()))
    inverse = 1 / jnp.where(scale > 0, scale, 1)
    ratios = abs(damping - jnp.diag(damping.diagonal())) * jnp.outer(inverse, inverse)
    row = jnp.argmax(ratios.max(axis=1))
    size = ratios[row].max()
    # Less than this is put down to rounding, in a file or in the mode shapes.
    return Coupling(size, jnp.stack([row, jnp.argmax(ratios[row])]), size > max(1e-4, 1e4 * eps))


def is_proportional(system: System, basis: ModalBasis) -> bool | Bool[Array, ""]:
    if system.nearly_proportional or system.C.is_proportional:
        return True
    return ~damping_coupling(detach(basis.modal_damping)).is_real


def refuse_coupling(basis: ModalBasis, remedy: str) -> None:
    """Raise if the damping is known to couple two modes."""
    size, pair, is_real = map(concrete, damping_coupling(detach(basis.modal_damping)))
    if pair is not None and is_real:
        first, second = (basis.labels[column] for column in pair)
        raise InputError(
            f"The SSM needs proportional damping, but this damping couples mode indices {first} "
            f"and {second} by {size:.3g} of their own damping. {remedy}"
        )


def warn_of_dropped_coupling(basis: ModalBasis, masters: tuple[int, ...]) -> None:
    """Rayleigh damping of the unloaded stiffness is not quite diagonal in the loaded modes."""
    damping, frequencies = concrete(basis.modal_damping), concrete(basis.frequencies)
    if damping is None or frequencies is None:
        return
    columns = np.array(basis.columns(masters))
    own, rates = frequencies[columns, None], damping.diagonal()
    gaps = np.abs(frequencies**2 - own**2 + 1j * own * (rates - rates[columns, None]))
    change = np.max(np.abs(damping[columns]) * own / np.where(gaps > 1e-6 * own**2, gaps, np.inf))
    if change > 1e-2:
        warn(
            "The SSM leaves out the damping's coupling between modes, which would change a "
            f"master's shape by {change:.1%}. Projection and responses use the whole matrix."
        )


def require_proportional(system: System, basis: ModalBasis, masters: tuple[int, ...]) -> None:
    if system.nearly_proportional:
        warn_of_dropped_coupling(basis, masters)
    elif not system.C.is_proportional:
        refuse_coupling(
            basis,
            "Take the normal form of the system without its damping; `project` on that keeps any "
            "damping whole.",
        )
