"""From the bytes of a text file to a table of numbers, however a person or a spreadsheet saved it."""

import codecs
import csv
import re
from typing import NamedTuple

from ._units import ENERGY, plain, units_in

_NUMBER = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+))(?:[eEdD]([-+]?\d+))?", re.ASCII)
_PLAIN_NUMBER = re.compile(_NUMBER.pattern.replace("dD", ""), re.ASCII)
_COMMENT = re.compile(r"#(?!N/A|DIV/|VALUE!|REF!|NUM!|NAME\?|NULL!)|(?<![A-Z0])!|^\s*%|\s%|//")
_TITLE = re.compile(r"(?:[(\[][^)\]]*[)\]]|\s*/\s*|\s+(?=[(\[])|\S)+")  # a word with its unit
_FORTRAN_END = re.compile(r"(?<=[\d.]),?(?:\s+/)?\s*$")  # of a line in a namelist
_NOTES = re.compile(r"\s(?:notes?|comments?|remarks?|labels?|source|method|ref\w*)\W*$", re.I)
_HEADER_LINES = 200
_SEPARATORS = (";", "\t", ",", "|", " ")


class Row(NamedTuple):
    line: int
    cells: list[str]


class Table(NamedTuple):
    labels: list[str]  # the lines above the data, nearest first
    rows: list[Row]
    separator: str
    decimal: str

    def number(self, cell: str) -> float | None:
        return _number(cell, self.decimal)

    @property
    def width(self) -> int:
        return max(len(row.cells) for row in self.rows)

    @property
    def filled(self) -> list[int]:
        """The columns that hold anything, from 0."""
        return sorted({i for row in self.rows for i, cell in enumerate(row.cells) if cell})

    @property
    def header(self) -> str:
        return self.labels[0] if self.labels else ""

    @property
    def titles(self) -> list[str]:
        """One for each column, or none if the header does not part so."""
        header = re.sub(r"^(?:[#!%]|//)+ *", "", self.header)
        parted = _TITLE.findall(header) if self.separator == " " else _split(header, self.separator)
        return parted[: self.width] if len(parted) >= self.width and not any(parted[self.width :]) else []


def decode(content: bytes) -> str:
    """Legacy code pages agree on all that a number needs, so one of them stands for the rest."""
    marks = [("utf-32", codecs.BOM_UTF32_LE), ("utf-32", codecs.BOM_UTF32_BE)]
    marks += [("utf-16", codecs.BOM_UTF16_LE), ("utf-16", codecs.BOM_UTF16_BE)]
    encoding = next((name for name, mark in marks if content.startswith(mark)), None)
    for name, start in (("utf-16-le", 1), ("utf-16-be", 0)):
        if (
            encoding is None
            and content[start::2].count(0) > len(content) / 3
            and not content[1 - start :: 2].count(0) > len(content) / 20
        ):
            encoding = name
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        text = "\0" if encoding else content.decode("cp1252", errors="replace")
    if "\0" in text:
        raise ValueError("it is not a text file, or is cut short. Save the table as CSV or plain text.")
    return text


def _number(cell: str, decimal: str) -> float | None:
    """Thousands may be grouped by spaces, or by the other mark where the decimal mark shows which is which."""
    if decimal == "." and _PLAIN_NUMBER.fullmatch(cell):
        return float(cell)
    other = "," if decimal == "." else "."
    grouped = rf"[-+]?\d{{1,3}}(?:[ '’]\d{{3}})+(?:[{decimal}]\d*)?|[-+]?\d{{1,3}}(?:[{other}]\d{{3}})+[{decimal}]\d*"
    if re.fullmatch(grouped, cell):
        cell = re.sub(f"[ '’{other}]", "", cell)
    match = None if other in cell else _NUMBER.fullmatch(cell.replace(",", "."))
    return float(f"{match[1]}e{match[2] or 0}") if match else None


def _split(line: str, separator: str) -> list[str]:
    if separator == " ":
        return [cell.strip('"') for cell in _FORTRAN_END.sub("", line).split()]
    cells = next(csv.reader([line[:10_000]], delimiter=separator, skipinitialspace=True), [])
    return [cell.strip() for cell in cells]


def _fit(lines: list[str], separator: str, decimal: str) -> int:
    """How many lines this dialect reads as two or more numbers and nothing else but words."""

    def reads(line: str) -> bool:
        cells = [cell for cell in _split(line, separator) if re.search(r"\d", cell)]
        numbers = sum(_number(cell, decimal) is not None for cell in cells)
        return numbers >= 2 and all(_number(c, decimal) is not None or c[0].isalpha() for c in cells)

    return sum(map(reads, lines))


def _with_whole_notes(rows: list[Row], lines: list[str], decimal: str) -> list[Row]:
    """Below a header that names units and ends with a column of notes, the words of a note are one cell."""
    headers = (i for i, line in enumerate(lines[:_HEADER_LINES]) if _NOTES.search(line) and units_in(line, ENERGY))
    header = next(headers, len(lines))

    def joined(cells: list[str]) -> list[str]:
        numbers = next((i for i, cell in enumerate(cells) if _number(cell, decimal) is None), len(cells))
        return [*cells[:numbers], " ".join(cells[numbers:])] if numbers >= 2 else cells

    return [Row(line, joined(cells) if line > header + 1 else cells) for line, cells in rows]


def parse(text: str) -> Table:
    whole = re.split("\r\n|[\r\n\x85\u2028]", plain(text))
    lines = [_COMMENT.split(line, maxsplit=1)[0] for line in whole]
    sample = [line for line in lines if re.search(r"\d", line)]
    sample = sample[:: len(sample) // 200 + 1]
    dialects = [(separator, decimal) for separator in _SEPARATORS for decimal in ".,"]
    separator, decimal = max(dialects, key=lambda dialect: _fit(sample, *dialect))
    rows = [Row(number, _split(line, separator)) for number, line in enumerate(lines, 1)]
    rows = [row for row in rows if any(row.cells)]
    if separator == " ":
        rows = _with_whole_notes(rows, whole, decimal)

    def numeric(row: Row) -> list[bool]:
        return [_number(cell, decimal) is not None for cell in row.cells if cell]

    # A title may hold numbers, as in "Table 1" or "2 scans, 1998", so a sound row is mostly numbers.
    sound = [i for i, row in enumerate(rows) if sum(numeric(row)) >= max(2, len(numeric(row)) / 2 + 0.1)]
    if not sound:
        digits = [row for row in rows if re.match(r"[-+.]?\d", next(filter(None, row.cells)))]
        example = "".join(f" Line {row.line} reads {whole[row.line - 1].strip()[:60]!r}." for row in digits[:1])
        raise ValueError(f"it has no row with two numbers, r and V.{example}")
    first, last, width = sound[0], sound[-1], len(numeric(rows[sound[0]]))

    def damaged(row: Row) -> bool:
        """Whether a line just outside the sound rows is one of them, spoiled. It is then reported, not skipped."""
        cells = [cell for cell in row.cells if cell]
        prose = len(re.findall(r"[^\W\d]{2,}", " ".join(cells))) > 2
        if prose or len(cells) > width or cells == [str(len(sound))]:  # the last is a count of the rows
            return False
        if re.match(r"[-+]?[\d.,]*\d", cells[0]):
            return True
        numbered_title = re.fullmatch(r"(?!nan|inf|na\b)[^\W\d]{2,}\.? \d{1,4}", " ".join(cells), re.I)
        return any(numeric(row)) and not numbered_title

    first = next((i for i in range(first) if damaged(rows[i])), first)
    last = next((i for i in range(len(rows) - 1, last, -1) if damaged(rows[i])), last)
    titles = [row.cells for row in rows[:first]]
    body = [row for row in rows[first : last + 1] if row.cells not in titles]  # joined scans repeat their header
    if separator == "\t" and len({len(numeric(row)) for row in body}) == 1:  # tabs that only line columns up
        body = [Row(row.line, [cell for cell in row.cells if cell]) for row in body]
    used = max(i + 1 for row in body for i, cell in enumerate(row.cells) if cell)
    labels = [line.strip(" ") for line in whole[: body[0].line - 1][::-1] if re.search(r"[^\W\d_]", line)]
    return Table(labels, [Row(row.line, row.cells[:used]) for row in body], separator, decimal)
