"""Each page's Python blocks run as a reader would run them: in order, in a new, empty folder."""

import re
import textwrap
import traceback
from pathlib import Path

import jax
import pytest

from tests.readers import as_a_reader

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
EXTENDING = ROOT / "docs" / "extending.md"
BLOCK = re.compile(r"^ *```python *\n(.*?)^ *```", re.MULTILINE | re.DOTALL)


def program(page: Path) -> str:
    """The page with all but its Python blanked, so that a traceback has the page's line numbers."""
    text, code = page.read_text("utf-8"), ""
    for block in BLOCK.finditer(text):
        code += "\n" * (text.count("\n", 0, block.start(1)) - code.count("\n"))
        code += textwrap.dedent(block[1])
    return code


def run(page: Path, folder: Path) -> None:
    with as_a_reader(folder) as names:
        exec(compile(program(page), page, "exec"), names)


def name(page: Path) -> str:
    return page.relative_to(ROOT).as_posix()


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if program(page) and page != EXTENDING], ids=name
)
def test_python_blocks_run(page, tmp_path):
    run(page, tmp_path)  # An AccuracyWarning is an error in every test.


@pytest.mark.slow
def test_the_gradients_of_a_new_force_and_a_new_element_are_their_differences(tmp_path):
    names = {}
    force, element = program(EXTENDING).split("def strains")
    with as_a_reader(tmp_path):
        for code, result, at in (
            (force, "deflection", 1e9),
            ("def strains" + element, "sag", 100.0),
        ):
            exec(code, names)
            function = names[result]
            difference = (function(1.001 * at) - function(0.999 * at)) / (0.002 * at)
            assert names["model"].accurate
            assert jax.grad(function)(at) == pytest.approx(float(difference), rel=1e-3, abs=0)


def test_a_broken_block_is_found_at_its_line(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("```python\nx = 0\n```\n```sh\nls\n```\n- So:\n  ```python\n  1 / x\n  ```\n")
    with pytest.raises(ZeroDivisionError) as error:
        run(page, tmp_path)
    assert traceback.extract_tb(error.tb)[-1].lineno == 9


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_lead_to_files(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text("utf-8"), flags=re.DOTALL)
    targets = re.findall(r"\]\((?!\w+:)([^)#\s]+)", prose)
    assert not [target for target in targets if not (page.parent / target).exists()]
