"""What every plot starts with: its axes, and the check of what is to be drawn."""

from typing import TYPE_CHECKING, TypeAlias

from ssmjax.errors import InputError
from ssmjax.numerics import is_traced

if TYPE_CHECKING:
    import matplotlib.axes

Axes: TypeAlias = "matplotlib.axes.Axes"


def axes(ax: "Axes | None", size: tuple | None = None, projection: str | None = None) -> Axes:
    """The axes that were passed, or those of a new figure."""
    import matplotlib.axes

    if ax is None:
        import matplotlib.pyplot as plt

        return plt.figure(figsize=size, layout="constrained").add_subplot(projection=projection)
    if not isinstance(ax, matplotlib.axes.Axes):
        raise InputError(f"ax is a {type(ax).__name__}. Pass one Matplotlib Axes, or leave it out.")
    return ax


def require_drawable(value: object, kinds: tuple[type, ...], caller: str) -> None:
    if not isinstance(value, kinds):
        wanted = " or ".join(kind.__name__ for kind in kinds)
        raise InputError(
            f"`plot.{caller}` cannot draw this {type(value).__name__}. Pass it a result of type "
            f"{wanted}."
        )
    if is_traced(value):
        raise InputError(
            f"`plot.{caller}` cannot draw inside `jit`, `vmap` or `grad`. Return the result, and "
            "draw it outside."
        )


def require_single(batched: bool, caller: str) -> None:
    if batched:
        raise InputError(
            f"`plot.{caller}` was given a batch. Pick one with "
            "`jax.tree.map(lambda x: x[i], batch)`."
        )
