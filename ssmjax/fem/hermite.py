"""The cubic shape functions of beams and panels, on the unit interval."""

import numpy as np
from jaxtyping import Float
from numpy.polynomial.polynomial import polyder, polyval

# Five Gauss points integrate the fourth power of a beam's slope exactly.
_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(5)
GAUSS_POINTS, GAUSS_WEIGHTS = (_POINTS + 1) / 2, _WEIGHTS / 2
# Columns of monomial coefficients, for the value and the slope at 0 and then at 1.
_CUBICS = np.array([[1, 0, -3, 2], [0, 1, -2, 1], [0, 0, 3, -2], [0, 0, -1, 1]], float).T


def hermite(points: Float[np.ndarray, " points"]) -> Float[np.ndarray, "3 4 points"]:
    """The four functions' values, slopes and curvatures."""
    return np.stack([polyval(points, polyder(_CUBICS, k)) for k in range(3)])
