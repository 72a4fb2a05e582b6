import os
import sys

import pytest

from ssmjax.numerics import cholesky, pencil


@pytest.fixture(params=["superlu", "superlu without METIS", "pardiso", "cholmod"])
def solver(request, monkeypatch):
    name = request.param.split()[0]
    if name not in cholesky.installed_solvers():
        pytest.skip(f"The {name} extra is not installed.")
    if "without" in request.param:
        monkeypatch.setitem(sys.modules, "pymetis", None)
    monkeypatch.setitem(os.environ, "SSMJAX_SOLVER", name)
    monkeypatch.setattr(pencil, "_KEPT", {})


@pytest.fixture(params=[False, True], ids=["dense", "sparse"])
def sparse(request):
    return request.param
