"""An SSM needs damping that is diagonal in the modes."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from ssmjax.errors import InputError, warn
from ssmjax.modal import ModalBasis
from ssmjax.numerics import concrete, detach, epsilon, namespace
from ssmjax.system import System


def damping_coupling(damping: Float[Any, "k k"]) -> tuple[Bool[Any, ""], Any, Int[Any, "2"]]:
    """Whether the largest `|c_ij| / sqrt(c_ii c_jj)` is more than rounding, its size and place."""
    xp, own, eps = namespace(damping), abs(damping.diagonal()), epsilon(damping)
    # The floor keeps rounding noise on undamped modes from counting as coupling.
    scale = xp.sqrt(own + 1e6 * eps * own.max() * (own < 1e3 * eps * own.max()))
    inverse = 1 / xp.where(scale > 0, scale, 1)
    ratios = abs(damping - xp.diag(damping.diagonal())) * xp.outer(inverse, inverse)
    row = xp.argmax(ratios.max(axis=1))
    size = ratios[row].max()
    # Less than this is put down to rounding, in a file or in the mode shapes.
    return size > max(1e-4, 1e4 * eps), size, xp.stack([row, xp.argmax(ratios[row])])


def is_proportional(system: System, basis: ModalBasis) -> Any:
    return system.nearly_proportional or ~damping_coupling(detach(basis.modal_damping))[0]


def refuse_coupling(basis: ModalBasis, remedy: str) -> None:
    damping = concrete(basis.modal_damping)
    if damping is None:
        return
    coupled, size, pair = damping_coupling(damping)
    if coupled:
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
    else:
        refuse_coupling(
            basis,
            "Take the normal form of the system without its damping; `project` on that keeps any "
            "damping whole.",
        )
