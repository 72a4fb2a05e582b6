"""How results print, in the terminal and in notebooks."""

import dataclasses
import html
import textwrap
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import equinox as eqx
import numpy as np

from ssmjax.numerics import AnyArray, concrete, is_traced

# Of an array with more numbers than this, only the first and last few along each axis are shown.
_MOST_NUMBERS = 60


class Table(NamedTuple):
    title: str
    header: Sequence[str] = ()
    rows: Sequence[Sequence[str]] = ()

    def text(self) -> str:
        if not self.rows:
            return self.title
        lines = [self.header, *self.rows] if self.header else list(self.rows)
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        body = ("  " + "  ".join(map(str.rjust, line, widths)) for line in lines)
        return "\n".join([self.title, *body])

    def html(self) -> str:
        def row(cells: Sequence[str], tag: str) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(c)}</{tag}>" for c in cells) + "</tr>"

        title = f"<p>{html.escape(self.title)}</p>"
        if not self.rows:
            return title
        body = "".join(row(cells, "td") for cells in self.rows)
        return f"{title}<table>{row(self.header, 'th') if self.header else ''}{body}</table>"


def _described(value: object) -> str:
    """An array by its numbers, and a module by its public fields."""
    if isinstance(value, AnyArray):
        if (known := concrete(value)) is None:
            return f"<traced, of shape {value.shape}>"
        short = "{:.6g}".format
        with np.printoptions(formatter={"float_kind": short, "complex_kind": short}):
            return np.array2string(known, 88, separator=", ", threshold=_MOST_NUMBERS)
    if not isinstance(value, eqx.Module):
        return repr(value)
    names = [f.name for f in dataclasses.fields(value) if f.repr and not f.name.startswith("_")]
    if isinstance(value, Tabulated) and not is_traced(value):
        names = [*value._properties, *names]
    lines = []
    for name in names:
        part = getattr(value, name)
        # What lies deep inside a force is no result, and would fill pages.
        deep = isinstance(part, eqx.Module | tuple) and not isinstance(value, Tabulated)
        text = "..." if deep else _described(part)
        lines.append(f"{name}=" + text.replace("\n", "\n" + " " * (len(name) + 1)) + ",\n")
    return f"{type(value).__name__}(\n{textwrap.indent(''.join(lines), '  ')})"


class Tabulated:
    """Prints a result with its numbers: as tables if it has any, and otherwise field by field."""

    # Those to print beside the fields.
    _properties: ClassVar[tuple[str, ...]] = ()

    def _tables(self) -> list[Table] | None:
        """None when the values are traced or batched, and so cannot be listed."""
        return None

    def __repr__(self) -> str:
        return _described(self)

    def __str__(self) -> str:
        tables = self._tables()
        return repr(self) if tables is None else "\n".join(table.text() for table in tables)

    def _repr_html_(self) -> str | None:
        tables = self._tables()
        return None if tables is None else "".join(table.html() for table in tables)
