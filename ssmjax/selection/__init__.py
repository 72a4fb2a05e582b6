"""The paper's Algorithm 1."""

from ssmjax.selection.algorithm import Round, Selection, grown, select_modes
from ssmjax.selection.linear_stage import linear_modes
