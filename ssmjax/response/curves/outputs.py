"""An output: one DOF, or a weighted sum of them such as a probe."""

from typing import Any

import numpy as np
from jaxtyping import Array, Float

from ssmjax.errors import InputError
from ssmjax.numerics import concrete, full_precision, real_vector, to_host


@full_precision
def modal_output(shapes: Float[Array, "n m"], output: Any) -> Float[Any, " m"]:
    """The output of each mode."""
    size = len(shapes)
    if np.ndim(output) == 0:
        index = concrete(output)
        if index is None:
            return shapes[output]
        if index.dtype.kind not in "iu" or not -size <= index < size:
            raise InputError(
                f"The output is {output!r}. Pass a DOF's index from 0 to {size - 1}, or a vector "
                "such as `probe(system, point, direction)`."
            )
        return to_host(shapes)[int(index)]
    vector = real_vector(output, "The output", size)
    known = concrete(vector)
    if known is not None and not known.any():
        raise InputError(
            "The output is all zeros, as that of a fixed DOF is. Pick one that can move."
        )
    vector, shapes = to_host((vector, shapes))
    return vector.astype(shapes.dtype) @ shapes
