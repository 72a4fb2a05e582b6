"""Forces and damping, as terms of the equations of motion."""

from ssmjax.forces.blackbox import BlackBox
from ssmjax.forces.damping import (
    Damping,
    DampingLike,
    ModalDamping,
    Rayleigh,
    as_damping,
    damping_term,
)
from ssmjax.forces.force import Entries, Force, ForceLike, Split, Tensors, Wrapper
from ssmjax.forces.function import FunctionForce
from ssmjax.forces.polynomial import Polynomial, state_directions
from ssmjax.forces.programs import Kind, Operation, Program, Structure
from ssmjax.forces.projection import ProjectedForce
from ssmjax.forces.sums import as_force
from ssmjax.forces.switches import softened
from ssmjax.forces.taylor import directional_derivative
