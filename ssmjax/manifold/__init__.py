"""SSM coefficients and curvature."""

from ssmjax.manifold.curvature import Curvature, curvature
from ssmjax.manifold.expansion import Expansion
from ssmjax.manifold.following import following, spanned_order
from ssmjax.manifold.normal_form import NormalForm, normal_form
from ssmjax.manifold.refinement import refined_basis
from ssmjax.manifold.riemann import scalar_curvature
from ssmjax.manifold.submanifold import (
    SpectralSubmanifold,
    expand,
    spectral_submanifold,
    warn_if_truncated,
)

__all__ = [
    "Curvature",
    "Expansion",
    "NormalForm",
    "SpectralSubmanifold",
    "curvature",
    "expand",
    "following",
    "normal_form",
    "refined_basis",
    "scalar_curvature",
    "spanned_order",
    "spectral_submanifold",
    "warn_if_truncated",
]
