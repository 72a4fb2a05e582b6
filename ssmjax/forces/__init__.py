"""Forces and damping, as terms of the equations of motion."""

from ssmjax.forces.blackbox import BlackBox
from ssmjax.forces.damping import Damping, ModalDamping, Rayleigh, damping_matrix
from ssmjax.forces.force import Force, Wrapper, directional_derivative
from ssmjax.forces.function import FunctionForce
from ssmjax.forces.polynomial import Polynomial
from ssmjax.forces.programs import fingerprint, is_linear
from ssmjax.forces.remainder import faults_at_rest, pattern_of, slope_along, split_at_rest
from ssmjax.forces.switches import softened
