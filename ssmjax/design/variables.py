"""A pytree of design parameters as one vector whose entries are of order one."""

import jax
import numpy as np
from jaxtyping import Float, PyTree

from ssmjax.errors import InputError
from ssmjax.numerics import epsilon, is_eager, is_traced, on_device, real_array

Vector = Float[np.ndarray, " n"]


def is_number_list(item: object) -> bool:
    """Whether it is a Python sequence of plain numbers, which users mean as an array."""
    return (
        isinstance(item, list | tuple | range)
        and len(item) > 0
        and all(isinstance(part, int | float | np.number) or is_number_list(part) for part in item)
    )


class Variables:
    """Maps between the user's parameters and the scaled vector `parameters / scale`."""

    def __init__(self, initial: PyTree, bounds: PyTree, scale: PyTree):
        if is_traced(initial) or not is_eager():
            raise InputError(
                "`optimize` runs a Python loop, so it cannot be called under `jit`, `vmap` or "
                "`grad`. Call it outside them; it compiles the objective itself."
            )
        leaves, self._structure = jax.tree.flatten(initial)
        self._leaves = [real_array(leaf, "An initial parameter") for leaf in leaves]
        if not sum(leaf.size for leaf in self._leaves):
            raise InputError("initial holds no parameters. Pass a number, an array or a pytree.")
        self.epsilon = max(map(epsilon, self._leaves))
        values = self.flatten(self._leaves)
        lower, upper = self._bounds(bounds, values)
        self.scale = self._sizes(values, lower, upper)
        if scale is not None:
            given = self._spread(scale, np.inf, "scale")
            if np.any(given <= 0):
                raise InputError("scale is not positive. Give the typical size of each parameter.")
            self.scale = np.where(np.isfinite(given), given, self.scale)
        self._limits = lower, upper
        self.lower, self.upper = lower / self.scale, upper / self.scale
        self.start = np.clip(values / self.scale, self.lower, self.upper)

    @staticmethod
    def flatten(tree: PyTree) -> Vector:
        return np.concatenate([np.asarray(leaf, float).ravel() for leaf in jax.tree.leaves(tree)])

    def unflatten(self, vector: Float[np.ndarray, "*batch n"]) -> PyTree:
        parts = np.split(vector, np.cumsum([leaf.size for leaf in self._leaves])[:-1], axis=-1)
        pairs = zip(parts, self._leaves, strict=True)
        leaves = (x.reshape(vector.shape[:-1] + leaf.shape).astype(leaf.dtype) for x, leaf in pairs)
        return jax.tree.unflatten(self._structure, map(on_device, leaves))

    def parameters(self, point: Float[np.ndarray, "*batch n"]) -> PyTree:
        # Scaling there and back must not round a value out of its bounds.
        return self.unflatten(np.clip(point * self.scale, *self._limits))

    def _spread(self, given: PyTree, default: float, name: str) -> Vector:
        """One value for each entry, from a pytree in which a number or None covers a subtree."""

        def cover(value: PyTree, subtree: PyTree) -> Vector:
            value = np.asarray(default if value is None else value, float)
            leaves = jax.tree.leaves(subtree)
            if value.ndim and len(leaves) > 1:  # An array that bounds a list of numbers.
                return np.broadcast_to(value, (sum(leaf.size for leaf in leaves),))
            return self.flatten([np.broadcast_to(value, leaf.shape) for leaf in leaves])

        def is_leaf(item: object) -> bool:
            return item is None or is_number_list(item)

        tree = jax.tree.unflatten(self._structure, self._leaves)
        if isinstance(given, dict) and isinstance(tree, dict):
            given = dict.fromkeys(tree) | given
        try:
            values = self.flatten(jax.tree.map(cover, given, tree, is_leaf=is_leaf))
        except (TypeError, ValueError) as error:
            raise InputError(
                f"{name} does not match the initial parameters. Give one number for all of them, "
                "or a pytree like theirs in which None leaves a parameter out."
            ) from error
        if np.isnan(values).any():
            raise InputError(f"{name} holds NaN. Use None to leave a parameter out.")
        return values

    def _bounds(self, bounds: PyTree, values: Vector) -> tuple[Vector, Vector]:
        bounds = (None, None) if bounds is None else bounds
        if isinstance(bounds, dict) and all(map(_is_pair, bounds.values())):
            bounds = [{key: pair[side] for key, pair in bounds.items()} for side in (0, 1)]
        # A list of two pairs could as well be SciPy's one pair for each parameter.
        if not _is_pair(bounds) or (isinstance(bounds, list) and all(map(_is_pair, bounds))):
            raise InputError(
                "bounds must be the tuple (lower, upper), each a number, None or a pytree like "
                "the parameters. For a dict of parameters it may be a dict of such pairs."
            )
        lower = self._spread(bounds[0], -np.inf, "The lower bound")
        upper = self._spread(bounds[1], np.inf, "The upper bound")
        slack = self.epsilon * np.abs(values)
        for entry in np.flatnonzero((values < lower - slack) | (values > upper + slack)):
            span = f"({lower[entry]:g}, {upper[entry]:g})"
            raise InputError(
                f"The bounds {span} are reversed. Give the lower one first."
                if lower[entry] > upper[entry]
                else f"The initial value {values[entry]:g} is outside its bounds {span}. Start "
                "inside them, or widen them."
            )
        return lower, upper

    def _sizes(self, values: Vector, lower: Vector, upper: Vector) -> Vector:
        """Each entry's own size. Where that says nothing, its bounds or its neighbours decide."""
        own, neighbours = [], []
        for leaf in self._leaves:
            size = np.abs(self.flatten(leaf))
            own.append(size)
            neighbours.append(np.full(leaf.size, size[size > 0].min() if size.any() else 1.0))
        sizes, width = np.concatenate(own), upper - lower
        by_bounds = np.isfinite(width) & ((sizes == 0) | ((lower < 0) & (upper > 0)))
        sizes[by_bounds] = np.maximum(sizes, width / 10)[by_bounds]
        return np.where(sizes > 0, sizes, np.concatenate(neighbours))


def _is_pair(item: object) -> bool:
    return isinstance(item, tuple | list) and len(item) == 2
