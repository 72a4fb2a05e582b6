"""Nastran's OUTPUT4 files, binary or text, through pyYeti."""

import re
import struct
import tempfile
import warnings
from pathlib import Path

from ssmjax.io.files import decoding, optional_module, require_within_limits
from ssmjax.io.text import open_text
from ssmjax.io.variables import Sparse, Variables, held

# Columns, rows, form and type, then the matrix's name and the format of its numbers.
_TEXT = re.compile(r"\s*[ \d]{0,15}\d[ \d-]{7,15}\d {6}[ \d]\d {7}[1-4][^\n]*\n *\d+ +\d+ +\d+ *\n")
_TEXT_CUT = re.compile(r"\s*\d[ \d-]{23}[1-4][A-Za-z].{7}1P,")


def is_binary_output4(start: bytes) -> bool:
    """Its first record has four integers and a name, in words of 4 or of 8 bytes."""
    marks = [(length, struct.pack(order, length)) for length in (24, 48) for order in ("<i", ">i")]
    return any(start[:4] == start[4 + length : 8 + length] == mark for length, mark in marks)


def is_text_output4(start: str) -> bool:
    return bool(_TEXT.match(start[:400]) or _TEXT_CUT.match(start[:400]))


def _load(path: Path) -> tuple[list[str], list[Sparse]]:
    op4 = optional_module("pyyeti.nastran.op4", "nastran", "Nastran's OUTPUT4")
    with decoding(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Output4 file has matrix name")
        warnings.filterwarnings("error", "Premature end-of-file")
        return op4.load(str(path), into="list", sparse=True)[:2]


def output4_variables(path: Path, is_text: bool) -> Variables:
    if is_text:  # pyYeti reads only plain ASCII, and takes a blank line for the end.
        with tempfile.TemporaryDirectory() as folder, open_text(path) as file:
            plain = Path(folder, "plain.op4")
            with open(plain, "w", encoding="ascii", errors="replace") as copy:
                copy.writelines(line for line in file if line.strip(" \n\x1a"))
            names, matrices = _load(plain)
    else:
        names, matrices = _load(path)
    variables: Variables = {}
    for place, (name, matrix) in enumerate(zip(names, matrices, strict=True), 1):
        require_within_limits(matrix.shape, matrix.nnz)
        matrix.eliminate_zeros()
        variables[f"{name}#{place}" if names.count(name) > 1 else name] = held(matrix)
    return variables
