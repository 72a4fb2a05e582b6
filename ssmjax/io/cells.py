"""The cells of a line of text, and the numbers in them, whatever the separator and the locale."""

import csv
import re
from typing import NamedTuple

from ssmjax.errors import InputError

# Typographic minus signs and spaces, stray marks, and the end-of-file character of DOS.
_PLAIN = str.maketrans(
    dict.fromkeys("\u2212\u2013", "-") | dict.fromkeys("\xa0\u202f\u2009\ufeff\u200b\x1a", " ")
)
_COMMENT = re.compile(r"[#!]|(?<![^\s,;\"])(?:%|//|\*\*)")
# A spreadsheet's #REF! or #N/A stands for a number, and starts no comment.
CELL_ERROR = re.compile(r"#(?:[A-Z/0]{3,8}[!?]|N/A|NV|#{2,20}(?=[,;\t]))(?=[,;\t]|\s*$)")
_ANY_SEPARATOR = re.compile(r"[\s,;\"]+")
_NUMBER = re.compile(
    r"[+-]?(?:(?:\d++\.?\d*+|\.\d++)(?:[ed][+-]?\d++|[+-]\d{3})?|\d{1,3}(?:\.\d{3})++|nan|inf)",
    re.IGNORECASE | re.ASCII,
)
ROW_NAME = re.compile(r'^(?:"[^"]*+"|[^,;\t]*+(?=[,;\t])|\S++)[\s,;]*+')
# Fortran drops the letter from an exponent of three digits.
_BARE_EXPONENT = re.compile(r"(\.\d++)([+-]\d{3})\b")
_SPACED_THOUSANDS = re.compile(r"(?<=\d) (?=\d{3}(?:[ .,]|$))")


def content(line: str, quoted: bool = False) -> str:
    """The line without its comment, and without the empty cells around it.

    A comma within quotes separates nothing, so such a file's cells are joined by semicolons.
    """
    if not line.isascii() or "\x1a" in line:
        line = line.translate(_PLAIN)
    if comment := _COMMENT.search(line):
        line = line if CELL_ERROR.match(line, comment.start()) else line[: comment.start()]
    line = line.strip().strip(" \t,;")
    if not quoted and '"' not in line:
        return line
    separator = "," if quoted else next((mark for mark in ";\t" if mark in line), " ")
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return line
    return ";".join(cells).strip(" \t,;")


def words_of(line: str) -> list[str]:
    return [word for word in _ANY_SEPARATOR.split(line) if word]


def is_numeric(line: str) -> bool:
    words = words_of(line)
    return bool(words) and all(map(_NUMBER.fullmatch, words))


class Dialect(NamedTuple):
    """How one file writes its cells and their numbers."""

    separator: str | None  # None is any white space.
    decimal: str
    named_rows: bool = False
    quoted: bool = False

    def plain(self, text: str) -> str:
        """The same numbers, as NumPy reads them."""
        if self.separator != ",":
            grouping = "." if self.decimal == "," else ","
            if grouping in text:
                groups = rf"(?<![\d.,])[1-9]\d{{0,2}}(?:[{grouping}]\d{{3}})++(?!\d)"
                text = re.sub(groups, lambda match: match[0].replace(grouping, ""), text)
                text = text.replace(grouping, "?")
            text = text.replace(",", ".")
        return text.replace("D", "e").replace("d", "e")

    def cells(self, line: str) -> list[str]:
        line = content(line, self.quoted)
        if self.named_rows:
            line = ROW_NAME.sub("", line)
        return line.split(self.separator) if line else []

    def number(self, cell: str) -> float | None:
        text = _SPACED_THOUSANDS.sub("", cell.strip()) if self.separator == ";" else cell.strip()
        text = _BARE_EXPONENT.sub(r"\1e\2", self.plain(text))
        try:
            return float(text) if text.isascii() and "_" not in text else None
        except ValueError:
            return None


def _ambiguous(word: str, reason: str) -> InputError:
    return InputError(
        f"{word!r} is ambiguous: {reason}. Pass `decimal=','` or `decimal='.'` to name the "
        "decimal mark."
    )


def _decimal_mark(words: list[str], separator: str | None) -> str:
    """The decimal mark of whole cells, in which the other mark may group thousands."""
    marked = [word for word in words if "," in word or "." in word]
    for word in marked:
        last = max(",.", key=word.rfind)
        if word.count(last) > 1:
            return "." if last == "," else ","
        if not re.fullmatch(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", word):
            return last
    doubtful = [word for word in marked if "," in word or separator == ";"]
    if doubtful:
        raise _ambiguous(doubtful[0], "its mark may be a decimal mark, or may group thousands")
    return "."


def find_dialect(lines: list[str], decimal: str | None) -> Dialect:
    text = "\n".join(lines)
    separator = ";" if ";" in text else None
    words = re.split(r"[\s;]+", text)
    if separator is None and "," in text and decimal != ",":
        inner = not re.search(r"(?<!\d),|,(?!\d)", text)
        if not inner:
            return Dialect(",", ".")
        if len(words) == len(lines):  # Nothing but commas could separate the cells.
            commas = {line.count(",") for line in lines}
            if decimal or "." in text or max(commas) > 1 or (commas == {1} and len(lines) == 2):
                return Dialect(",", ".")
            if commas == {1}:
                raise _ambiguous(lines[0], "it may be one number or two")
    return Dialect(separator, decimal or _decimal_mark(words, separator))
