"""A counter for a curve that proves to be long."""

import contextlib
from collections.abc import Callable, Iterator

from ssmjax.continuation import Point
from ssmjax.numerics import Flow
from ssmjax.progress import counter
from ssmjax.response.curves.messages import COORDINATES


@contextlib.contextmanager
def progress_report(
    flow: Flow, progress: bool | None, swept: int
) -> Iterator[Callable[[Point], None] | None]:
    """A traced curve has nothing to report."""
    show, delay = flow.grows and progress is not False, 0 if progress else 10
    with counter("Following the branch", None, "orbit", show, delay) as advance:

        def report(point: Point) -> None:
            advance(1, f"at {COORDINATES[swept]} {point.z[swept]:.5g}")

        yield report if flow.grows else None
