"""Following the zeros of a function through folds, and locating events. It knows no mechanics."""

from ssmjax.continuation.curve import (
    UNKNOWN,
    Course,
    Curve,
    Effort,
    Point,
    Request,
    Solution,
    Status,
    hermite,
    pad,
)
from ssmjax.continuation.events import MAX_TRACED_EVENTS, with_events
from ssmjax.continuation.follow import Path, follow, join
from ssmjax.continuation.locate import Event, Target, locate, span_of
