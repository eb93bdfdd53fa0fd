"""From the bytes of a text table to rows of cells, and from a cell to a number."""

import codecs
import csv
import math
import re
from pathlib import Path
from typing import NamedTuple

from torchdoa.io._guards import Refusal

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_TYPOGRAPHY = str.maketrans(
    "\u2212\u2013\u00a0\u202f\u201c\u201d", '--  ""', "\ufeff\u200b\u200e\u200f\x1a"
)
COMMENT = re.compile(r"\s*\"?(#(?!N/A|[A-Z/0]+[!?]|\d+\s*[,;\t])|%|//)+")
_TRAILING_COMMENT = re.compile(r"(?<=[\d.ij)])\s+(#(?!N/A|\d)|%\s|//).*")
DELIMITERS = ("\t", ";", "|", ",")
SPACES = " "
_MISSING = {"", "na", "n/a", "#n/a", "null", "none", "-", "--"}
_MAX_LINES = 10_000_000
_SAMPLE_LINES, _SAMPLE_CHARACTERS = 40, 2000

_REAL = r"(?:(?:\d+(?:\.\d*|,\d+)?|[.,]\d+)(?:[ed][+-]?\d+)?|nan|inf)"
_NUMBER = re.compile(
    rf"(?P<real>[+-]?{_REAL})"
    rf"|(?:(?P<first>[+-]?{_REAL})\s*(?=[+-]))?"
    rf"(?P<sign>\+\s*-|[+-]?)\s*(?P<imag>{_REAL})?\s*\*?(?:[ij]|im)"
)
# In a table split at spaces, these spaces lie inside a cell: "1 + 2i" and "x [m]".
_INNER_SPACE = re.compile(r"\s+([+-])\s+(?=[\d.])|\s+(?=[\[(][^\d\s+.-]{1,12}[\])])(?!\(nan)")


class Row(NamedTuple):
    line: int
    cells: list[str]


def decode(content: bytes) -> str:
    """Return the text of a file in UTF-8, UTF-16, UTF-32 or any code page that extends ASCII."""
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    head = content[:400]
    if encoding is None and head.count(0) * 3 > len(head):
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding:
            raise Refusal(f"it is truncated, or not the {encoding} text that it seems") from None
        # Code pages differ only in letters, which change no number.
        text = content.decode("cp1252", errors="replace")
    if "\0" in text:
        raise Refusal("it holds binary data, not a text table")
    return text if text.isascii() and "\x1a" not in text else text.translate(_TYPOGRAPHY)


def head(path: Path) -> str:
    """Return the first lines of a file, to tell its format by, or nothing if it is not text."""
    with path.open("rb") as file:
        try:
            return decode(file.read(4096))
        except Refusal:
            return ""


def number(cell: str) -> float | complex | None:
    """Return the value of a cell, NaN for an empty one, and ``None`` for text."""
    if "_" not in cell:
        try:
            return float(cell)
        except ValueError:
            pass
    text = cell.lower()
    if text in _MISSING:
        return math.nan
    if text.startswith("(") and text.endswith(")") and text.endswith(("i)", "j)")):
        text = text[1:-1].strip()
    match = _NUMBER.fullmatch(text) if len(text) < 200 else None
    if match is None or not (match["real"] or match["sign"] or match["imag"]):
        return None
    if match["real"]:
        return _real(match["real"])
    imag = _real(match["imag"] or "1")
    return complex(_real(match["first"] or "0"), -imag if "-" in match["sign"] else imag)


def _real(text: str) -> float:
    return float(text.replace(",", ".").replace("d", "e"))


def is_number(cell: str) -> bool:
    return cell.lower() not in _MISSING and number(cell) is not None


def split(line: str, delimiter: str) -> list[str]:
    """Return the trimmed cells of one line."""
    if delimiter == SPACES:
        line = " ".join(line.split())
        if any(mark in line for mark in ("+ ", "- ", " [", " (")):
            line = _INNER_SPACE.sub(lambda match: match[1] or "", line)
    if '"' not in line:
        return [cell.strip().strip("'") for cell in line.split(delimiter)]
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return [line]
    return [cell.strip() for cell in cells]


def split_lines(text: str) -> list[str]:
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    if text.count("\n") > _MAX_LINES:
        raise Refusal(f"it is past the limit of {_MAX_LINES:,} lines; save it as .npy")
    return text.split("\n")


def split_rows(text: list[str], delimiter: str | None) -> tuple[list[Row], list[Row], str]:
    """Return the rows that hold something, the comments as one cell each, and the delimiter."""
    lines, comments = [], []
    for index, line in enumerate(text, start=1):
        if comment := COMMENT.match(line):
            comments.append(Row(index, [line[comment.end() :].strip()]))
        elif line.strip(' \t,;|"') and not line.lower().startswith("sep="):
            has_comment = "#" in line or "%" in line or "//" in line
            lines.append((index, _TRAILING_COMMENT.sub("", line) if has_comment else line))
    sample = [line[:_SAMPLE_CHARACTERS] for _, line in lines[-_SAMPLE_LINES:]]
    delimiter = delimiter or _delimiter(sample)
    return [Row(index, split(line, delimiter)) for index, line in lines], comments, delimiter


def _delimiter(lines: list[str]) -> str:
    """Return the delimiter that leaves the largest share of the text as numbers."""

    def share(delimiter: str) -> float:
        cells = [cell for line in lines for cell in split(line, delimiter)]
        numeric = sum(len(cell) for cell in cells if is_number(cell))
        return numeric / max(sum(map(len, cells)), 1)

    numeric = [line for line in lines if re.search(r"\d", line)]
    used = [mark for mark in DELIMITERS if 2 * sum(mark in x for x in numeric) >= len(numeric)]
    best = max(used, key=share, default=SPACES)
    # Splitting a label such as "Mic 1" also gives a number, so the share alone does not decide.
    return SPACES if share(SPACES) > share(best) and _crowds(numeric, best) else best


def _crowds(lines: list[str], delimiter: str) -> bool:
    """Tell whether the delimiter leaves two numbers in one cell, with spaces between them."""
    cells = (cell for line in lines for cell in split(line, delimiter) if not is_number(cell))
    return any(sum(map(is_number, cell.split())) > 1 for cell in cells)
