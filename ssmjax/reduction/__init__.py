"""Reduction to an accuracy."""

from ssmjax.reduction.estimate import ErrorEstimate, estimate_error
from ssmjax.reduction.reduction import Change, Reduction
from ssmjax.reduction.search import fitting_method, reduce
