"""The vectors that a reduced model keeps, and the labels by which users know them.

A mode's label is its index, which is below the number of DOFs. A Ritz vector has no index, so its
label is that number plus a place of its own. No other file needs to know this.
"""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Array, Bool, Float

from ssmjax.system import System

if TYPE_CHECKING:
    from ssmjax.modal.basis import ModalBasis

Vectors = Float[Array, "n m"]
# Gives known Ritz vectors a derivative by the system.
Follow = Callable[[System, "ModalBasis", Vectors], Vectors]


def ritz_labels(dofs: int, first_place: int, count: int) -> tuple[int, ...]:
    """The labels of this many Ritz vectors in a row."""
    return tuple(range(dofs + first_place, dofs + first_place + count))


def is_ritz_label(label: int, first_ritz: int | None) -> bool:
    """For an SSM or its curvature, which hold the slaves' labels without their vectors."""
    return first_ritz is not None and label >= first_ritz


@dataclasses.dataclass(frozen=True)
class Subspace:
    """Modes and Ritz vectors, as a basis, a selection or a reduced model holds them.

    Attributes:
        labels: One for each vector.
        shapes: The vectors. None will do if all are modes, which any system can compute again.
        frequencies: Those of the first vectors, by which to tell whether they fit another system.
        follow: How the Ritz vectors move with a design. With None they are held.
    """

    labels: tuple[int, ...]
    shapes: Vectors | None = None
    frequencies: Float[Array, " first"] | None = None
    follow: Follow | None = None

    def is_ritz(self, label: int) -> bool:
        return self.shapes is not None and label >= self.shapes.shape[-2]

    def place(self, label: int) -> int:
        """A mode's index, or the place that a Ritz vector's label was made from."""
        return label if self.shapes is None or not self.is_ritz(label) else label - len(self.shapes)

    @property
    def is_mode(self) -> Bool[np.ndarray, " m"]:
        return np.array([not self.is_ritz(label) for label in self.labels], bool)

    @property
    def has_ritz(self) -> bool:
        return not self.is_mode.all()

    @property
    def indices(self) -> tuple[int, ...]:
        """Those of the modes among the vectors."""
        return tuple(label for label in self.labels if not self.is_ritz(label))

    @property
    def ritz(self) -> tuple[int, ...]:
        """The labels of the Ritz vectors."""
        return tuple(filter(self.is_ritz, self.labels))
