"""The paper's Algorithm 1, and reduction to an accuracy."""

from ssmjax.selection.algorithm import Round, Selection, select_modes
from ssmjax.selection.estimate import ErrorEstimate, estimate_error
from ssmjax.selection.reduction import Change, Reduction
from ssmjax.selection.search import fitting_method, reduce

__all__ = [
    "Change",
    "ErrorEstimate",
    "Reduction",
    "Round",
    "Selection",
    "estimate_error",
    "fitting_method",
    "reduce",
    "select_modes",
]
