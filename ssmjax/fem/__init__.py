"""Meshes, reference cells, materials, constraints, and each element's strains."""

from ssmjax.fem.assembly import (
    Layout,
    Numbering,
    assemble,
    assemble_on_host,
    hessian,
    number_dofs,
    require_buildable,
)
from ssmjax.fem.beam import BeamElement, BeamNodes, ExactBeamForce
from ssmjax.fem.beam import strains as beam_strains
from ssmjax.fem.beam import velocities as beam_velocities
from ssmjax.fem.cells import REDUCED, reference_cell
from ssmjax.fem.elements import ElementForce, map_over_elements, sum_over_elements
from ssmjax.fem.geometry import Geometry, geometry
from ssmjax.fem.limits import ElementDofs, Limit, limit_of
from ssmjax.fem.linear_damping import BeamDamping
from ssmjax.fem.locking import CantileverLocking, FreeEdgeLocking
from ssmjax.fem.materials import RANGES, material_value
from ssmjax.fem.mesh import CELL_NODES, FileNumbers, Group, Mesh, Topology, mesh_from_file
from ssmjax.fem.panel import PanelElement, PanelNodes, by_node, stiffness_parts, unit_mass
from ssmjax.fem.panel import strains as panel_strains
from ssmjax.fem.parameters import (
    all_positive,
    arrays_for,
    as_dtype,
    element_thickness,
    model_dtype,
    positive_scalars,
    viscous_damping,
)
from ssmjax.fem.solid import Kind, SolidCell, at_gauss_points, nodal_masses, strains, velocities
from ssmjax.fem.solid_nodes import SolidNodes
from ssmjax.fem.supports import held_dofs, report_loose_parts
from ssmjax.fem.topology import Raised, raise_order, require_distinct_cells, with_prisms_upright
