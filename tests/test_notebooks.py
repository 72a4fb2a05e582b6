"""Store fresh outputs with `jupyter execute --inplace`, and delete the progress bars from them."""

import json
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

from tests.readers import as_a_reader

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def code_cells(path):
    cells = json.loads(path.read_text("utf-8"))["cells"]
    return [cell for cell in cells if cell["cell_type"] == "code"]


@each_notebook
def test_stored_results_are_whole_small_and_portable(path):
    cells = code_cells(path)
    outputs = [output for cell in cells for output in cell["outputs"]]
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not [o for o in outputs if o["output_type"] == "error" or o.get("name") == "stderr"]
    assert not re.search(r"[\s\"'(](/(home|Users|tmp|work)/|[A-Z]:\\\\)", path.read_text("utf-8"))
    assert path.stat().st_size < 1e6


@pytest.mark.slow
@pytest.mark.optimised
@each_notebook
def test_runs_draws_and_reports_its_device(path, tmp_path, capsys, monkeypatch):
    monkeypatch.syspath_prepend(path.parents[1])
    with as_a_reader(tmp_path) as names:
        for number, cell in enumerate(code_cells(path), 1):
            exec(compile("".join(cell["source"]), f"{path.name}, cell {number}", "exec"), names)
        assert plt.get_fignums()
    printed = capsys.readouterr().out
    assert " on " in next(line for line in printed.splitlines() if line.startswith("ssmjax "))
    assert "nan" not in printed.split()
    assert not list(tmp_path.iterdir())
