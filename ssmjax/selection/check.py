"""Whether the selected modes harden as the whole system does. The curvature cannot tell."""

import math
from typing import NamedTuple

from ssmjax.errors import InputError, warn
from ssmjax.manifold import hardening
from ssmjax.modal import ModalBasis
from ssmjax.selection.linear_stage import driven_most
from ssmjax.system import Forcing, System

# The paper's examples are within 10%.
_MOST_DIFFERENCE = 0.25
# The whole coefficient can pass through zero, so it counts as at least this much of its cubic part.
_LEAST_OF_CUBIC = 0.1


class Check(NamedTuple):
    hardening_error: float | None
    hardening_message: str


def check_hardening(
    system: System,
    forcing: Forcing | None,
    modes: ModalBasis,
    initial: tuple[int, ...],
    basis: ModalBasis,
    kept: tuple[int, ...],
) -> Check:
    """Compare the two, and warn. `modes` holds the `initial` ones, and `basis` those `kept`."""
    try:
        master = driven_most(system, modes, forcing, initial)
        found = hardening(system, modes, initial, master, basis, kept)
    except InputError as error:
        cause = str(error).split(". ")[0].rstrip(".")
        return Check(None, f"The check of the hardening was skipped. {cause}.")
    scale = max(abs(found.whole), _LEAST_OF_CUBIC * abs(found.cubic))
    gap = abs(found.kept - found.whole)
    if not math.isfinite(gap):
        return Check(None, "The check of the hardening was skipped. Its coefficient is not finite.")
    difference = gap / scale if scale else math.inf if gap else 0.0
    message = (
        f"The hardening of mode index {master} (number {master + 1}) is off by {difference:.1%}: "
        f"the imaginary part of its cubic coefficient is {found.kept:.4g} on the selected modes, "
        f"and {found.whole:.4g} in the whole system."
    )
    if difference > _MOST_DIFFERENCE:
        warn(
            f"{message} A response on these modes will bend wrongly. Use `reduce`, which adds "
            "modes until an accuracy is met, or select more modes."
        )
    return Check(difference, message)
