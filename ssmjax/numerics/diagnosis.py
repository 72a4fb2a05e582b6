"""What to refuse or warn of in a spectrum: buckling, lost digits, and doubt between the two."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ssmjax.errors import InputError, warn
from ssmjax.numerics.arrays import FLOAT64_REMEDY, epsilon
from ssmjax.numerics.spectrum import RIGID_GAP, Eigenpairs, Spectrum, written_precision
from ssmjax.numerics.tracing import is_traced, to_host

_STABILISE = "Check its signs, or linearise about a stable equilibrium."
_MORE_DIGITS = "export the matrices with more digits, and replace very stiff springs by constraints"
INDEFINITE = (
    "The stiffness matrix is indefinite: it has a negative eigenvalue, so the rest position is "
    f"unstable, as in a buckled structure. {_STABILISE} Or some motion has neither mass nor "
    "stiffness, such as the twist of a free beam with lumped masses: hold it, or give it inertia."
)


def too_ill_conditioned(eigenvalues: Float[Array, " k"], massless: Bool[Array, " k"]) -> Array:
    """In float32, whether the lowest elastic mode is lost beside the highest."""
    lowest = jnp.min(jnp.where(eigenvalues != 0, jnp.abs(eigenvalues), jnp.inf))
    highest = jnp.max(jnp.where(massless, 0, eigenvalues))
    return (eigenvalues.dtype == np.float32) & (epsilon(eigenvalues) * highest > 1e-2 * lowest)


def _refuse_negative(values: np.ndarray, cancelled: np.ndarray) -> None:
    single = f" {FLOAT64_REMEDY}" if values.dtype == np.float32 else ""
    if not np.isfinite(values).all():
        raise InputError(INDEFINITE + single)
    positive = values[values > 0]
    beside = f", beside {positive[0]:.4g} for the first stable mode" if positive.size else ""
    message = (
        f"The stiffness matrix is indefinite: it has the eigenvalue {values[0]:.4g}{beside}. So "
        f"the rest position is unstable, as in a buckled structure. {_STABILISE}"
    )
    if -values[0] <= written_precision(5) * cancelled[0]:
        message += f" If the structure is free instead, rounding has spoilt it: {_MORE_DIGITS}."
    raise InputError(message + single)


def _rigid_in_doubt(found: Eigenpairs, spectrum: Spectrum, digits: int | None) -> bool:
    """Whether the modes that were taken as rigid could as well be buckled, or soft."""
    rigid = spectrum.eigenvalues == 0
    if not rigid.any():
        return False
    values, cancelled, rounding = (
        np.asarray(x)[rigid] for x in (found.eigenvalues, found.cancelled, spectrum.rounding)
    )
    size, elastic = np.abs(values).max(), np.min(spectrum.eigenvalues[~rigid], initial=np.inf)
    # Springs that are hardly stiffer than the noise may be all that holds these modes.
    noise = min(max(size, rounding.max()), written_precision(8) * cancelled.max())
    if noise > RIGID_GAP * np.nanmin(found.ratios):
        return True
    # A negative one shows that digits were lost. Positive ones alone may be true.
    negative = values[0] < -0.1 * size
    if np.all(np.abs(values) <= 5 * rounding + written_precision(digits) * cancelled):
        return bool(size > (5e-3 if negative else 1e-4) * elastic)
    return bool(size > 3e-5 * elastic or not negative)


def report(
    found: Eigenpairs,
    spectrum: Spectrum,
    is_lost: Array,
    count: int,
    digits: int | None,
    is_meshed: bool,
) -> None:
    """Raise or warn about the first `count` modes, if their values are known.

    `is_lost` is the verdict of `too_ill_conditioned`.
    """
    if is_traced((found, spectrum)):
        return
    found, spectrum = to_host((found, spectrum))
    values = np.asarray(spectrum.eigenvalues)
    if is_lost:
        raise InputError(
            "This system is too ill-conditioned for float32: its highest frequency is over 290 "
            f"times its lowest. {FLOAT64_REMEDY}"
        )
    if not np.all(values >= 0):
        _refuse_negative(values, np.asarray(found.cancelled))
    rigid = int(np.sum(values == 0))
    if _rigid_in_doubt(found, spectrum, digits):
        largest = max(found.eigenvalues[:rigid], key=abs)
        warn(
            f"Mode indices {list(range(rigid))} are taken as rigid-body modes, but rounding in the "
            f"stiffness matrix leaves that in doubt: one has the eigenvalue {largest:.3g}. Either "
            "the structure is free, or it is buckled or has a true low mode beside a very stiff "
            f"spring. To tell, {_MORE_DIGITS}."
        )
        return
    elastic = slice(rigid, max(count, rigid + 1))
    losses = np.asarray(spectrum.rounding)[elastic] / values[elastic]
    # A mesh's own error is larger than that, and a thin solid has no stiff spring to remove.
    if losses.max(initial=0) > (
        (5e-4 if is_meshed else 1e-4) if values.dtype == np.float64 else 1e-2
    ):
        warn(
            f"Rounding in the stiffness matrix may move the frequency of mode index "
            f"{rigid + losses.argmax()} by {losses.max():.0e} of its value. If that is near 1, a "
            "low mode beside a very stiff spring cannot be told from a rigid-body mode. Use a "
            "coarser mesh, or remove penalty stiffnesses."
        )
    elif np.any(values[elastic] < written_precision(digits) / 2 * found.cancelled[elastic]):
        warn(
            f"The stiffness matrix has only {digits} digits, and their rounding alone could give "
            f"mode index {rigid} its frequency. Either that is a true low mode, or the structure "
            f"is free and it is a rigid-body mode. To tell, {_MORE_DIGITS}."
        )
