"""SSM coefficients to any order, and curvature."""

from ssmjax.manifold.curvature import Curvature, curvature
from ssmjax.manifold.expansion import Expansion
from ssmjax.manifold.following import Following
from ssmjax.manifold.form import NormalForm
from ssmjax.manifold.hardening import hardening
from ssmjax.manifold.normal_form import normal_form
from ssmjax.manifold.refinement import refined_basis
from ssmjax.manifold.riemann import scalar_curvature
from ssmjax.manifold.submanifold import (
    SpectralSubmanifold,
    expand,
    spectral_submanifold,
    warn_if_truncated,
)
