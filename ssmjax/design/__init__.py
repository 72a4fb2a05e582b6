"""Optimisation and sweeps."""

from ssmjax.design.constraints import Constraint
from ssmjax.design.following import follow_modes
from ssmjax.design.morphing import morph
from ssmjax.design.optimize import Study, optimize
from ssmjax.design.precision import host_device, project_float32
from ssmjax.design.sweep import sweep
