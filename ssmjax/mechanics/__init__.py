"""What a system, a force, damping and a forcing are, and their checks."""

from ssmjax.mechanics.blackbox import BlackBox
from ssmjax.mechanics.checks import (
    mode_indices,
    real_array,
    real_scalar,
    real_vector,
    require_positive,
    whole_number,
)
from ssmjax.mechanics.damping import Damping, ModalDamping, Rayleigh
from ssmjax.mechanics.elements import (
    ElementForce,
    EnergyTerms,
    Nodes,
    map_over_elements,
    sum_over_elements,
)
from ssmjax.mechanics.force import Force, Wrapper, directional_derivative
from ssmjax.mechanics.forcing import (
    MAX_HARMONICS,
    Forcing,
    fourier_terms,
    modal_load,
    modal_modulation,
)
from ssmjax.mechanics.labelled import (
    Alignment,
    LabelledMatrix,
    align,
    alignment,
    find_labels,
    key_labels,
    label_keys,
    labelled,
)
from ssmjax.mechanics.limits import ElementDofs, Limit, limit_of
from ssmjax.mechanics.matrices import (
    DENSE_LIMIT,
    Matrix,
    asymmetry_limit,
    dense,
    multiply,
    on_host,
    require_mass,
    require_symmetric,
)
from ssmjax.mechanics.mesh import CELL_NODES, FileNumbers, Group, Mesh, Topology, mesh_from_file
from ssmjax.mechanics.origin import Origin, name_rows
from ssmjax.mechanics.polynomial import Polynomial
from ssmjax.mechanics.programs import fingerprint, is_linear
from ssmjax.mechanics.remainder import faults_at_rest
from ssmjax.mechanics.slopes import Pattern
from ssmjax.mechanics.supports import ALONE, CLEARED, MARKED, MULTIPLIERS, PENALTY, UNIT
from ssmjax.mechanics.switches import softened
from ssmjax.mechanics.system import System, require_system
from ssmjax.mechanics.tangents import measured_from, structure_of, tangent
from ssmjax.mechanics.traced import FunctionForce

__all__ = [
    "ALONE",
    "CELL_NODES",
    "CLEARED",
    "DENSE_LIMIT",
    "MARKED",
    "MAX_HARMONICS",
    "MULTIPLIERS",
    "PENALTY",
    "UNIT",
    "Alignment",
    "BlackBox",
    "Damping",
    "ElementDofs",
    "ElementForce",
    "EnergyTerms",
    "FileNumbers",
    "Force",
    "Forcing",
    "FunctionForce",
    "Group",
    "LabelledMatrix",
    "Limit",
    "Matrix",
    "Mesh",
    "ModalDamping",
    "Nodes",
    "Origin",
    "Pattern",
    "Polynomial",
    "Rayleigh",
    "System",
    "Topology",
    "Wrapper",
    "align",
    "alignment",
    "asymmetry_limit",
    "dense",
    "directional_derivative",
    "faults_at_rest",
    "find_labels",
    "fingerprint",
    "fourier_terms",
    "is_linear",
    "key_labels",
    "label_keys",
    "labelled",
    "limit_of",
    "map_over_elements",
    "measured_from",
    "mesh_from_file",
    "modal_load",
    "modal_modulation",
    "mode_indices",
    "multiply",
    "name_rows",
    "on_host",
    "real_array",
    "real_scalar",
    "real_vector",
    "require_mass",
    "require_positive",
    "require_symmetric",
    "require_system",
    "softened",
    "structure_of",
    "sum_over_elements",
    "tangent",
    "whole_number",
]
