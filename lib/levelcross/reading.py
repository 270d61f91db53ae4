"""One column of a CSV file, read as people and spreadsheets save it.

The rule throughout: try each usual convention on the whole column, and go on only if all that fit agree.
"""

from __future__ import annotations

import codecs
import contextlib
import csv
import difflib
import io
import os
import re
import reprlib
import unicodedata
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .errors import Array

if TYPE_CHECKING:
    import pandas as pd

HEADER_WITHIN = 200  # lines
CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp932", "gbk", "cp949", "cp850", "mac_roman")
TOTALS = re.compile(r"\s*((grand |sub)?totals?|sum|summe|gesamt|mean|average)\W*", re.IGNORECASE)
NUMBERS = {
    mark: rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group}\s'\u2019]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)"
    r"(?:[eE][+-]?\d+)?"
    for mark, group in (".,", ",.")
}
# The clock is cut out of each timestamp. What is left takes few distinct values, so it can be read slowly.
CLOCK = r"^(.*?)(?:(?<!\d)([01]?\d|2[0-3]):([0-5]\d)(?::([0-5]\d)(?:[.,](\d{1,9})\d*)?)?(?![\d:.,])(.*))?$"
AFTER_CLOCK = r"(?:([ap])\.?m\b\.?)? *([a-z]*) *(?:([+-])(\d\d?):?(\d\d)?)? *(\d{4})?"
DATE_FILLER = r"\b(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(?:st|nd|rd|th|t)\b|\bat\b"
DATES = ("%Y %m %d", "%Y%m%d", "%d %m %Y", "%m %d %Y", "%d %m %y", "%m %d %y", "%y %m %d")
DATES += ("%d %b %Y", "%b %d %Y", "%Y %b %d", "%d %b %y", "%b %d %y")


def read_column(
    path: str | os.PathLike[str], column: str, *, decimal: str | None = None, dayfirst: bool | None = None
) -> Array:
    """One column of a CSV file, as floats. Timestamps come as seconds after the first one.

    The encoding, the separator and the header's line are detected, and `column` may differ from the
    header in case and spacing. Only wholly empty rows are skipped: a bad, negative or missing cell, or a
    timestamp out of order, raises a ValueError that names the file, the line and the cause.

    Parameters
    ----------
    decimal : "." or ",", optional
        The decimal mark. Needed only if no cell shows what ``1,234`` means.
    dayfirst : bool, optional
        Whether the day comes before the month. Needed only if no cell shows what ``01/02/2024`` means.
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}")
    if dayfirst not in (None, True, False):
        raise TypeError(f"dayfirst must be True or False, not {dayfirst!r}")
    found = Column.read(path, column)
    return np.divide(found.nanoseconds(dayfirst), 1e9) if found.holds_timestamps else found.numbers(decimal)


@dataclass(frozen=True)
class Column:
    """The cells of one column as text, with what it takes to say where each came from."""

    path: Path
    name: str
    separator: str
    header_line: int
    table: pd.DataFrame  # the header and every row below it, empty ones too
    cells: pd.Series[str]  # indexed by row of `table`

    @classmethod
    def read(cls, path: str | os.PathLike[str], name: str) -> Column:
        import pandas as pd

        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"path must be the name of a file, not {reprlib.repr(path)}")
        if not isinstance(name, str) or not name.strip():
            raise TypeError(f"column must be a name from the file's header, not {reprlib.repr(name)}")
        path = Path(path).expanduser()
        text = _decode(path, name)
        above, separator, width, position = _find_header(path, text, name)
        try:
            # One spare column takes a trailing separator. With object cells pandas converts nothing.
            table = pd.read_csv(
                io.BytesIO(text.split("\n", above)[-1].encode()), sep=separator, names=range(width + 1),
                dtype=object, na_filter=False, skip_blank_lines=False, skipinitialspace=True,
            )  # fmt: skip
        except pd.errors.ParserError as error:
            if found := re.search(r"fields in line (\d+)", str(error)):
                line, cause = int(found[1]), f"the row has more cells than the header's {width}"
            elif found := re.search(r"inside string starting at row (\d+)", str(error)):
                line, cause = int(found[1]) + 1, "a quotation mark is never closed"
            else:
                raise ValueError(f"{path}: {error}") from None
            raise ValueError(f"{path}, line {above + line}: {cause}") from None

        cells = table[position].iloc[1:].str.strip()
        empty = table.loc[cells.index[cells == ""]].map(str.strip).eq("").all(axis=1)
        column = cls(path, name, separator, above + 1, table, cells.drop(empty.index[empty]))
        if column.cells.empty:
            raise ValueError(f"{path}, line {above + 1}: there are no rows below the header")
        spare = table[width].to_numpy()[column.cells.index]
        column.refuse([bool(cell.strip()) for cell in spare], "is in a row with more cells than the header")
        column.refuse(column.cells == "", "is empty; fill it in or delete the row")
        if any(TOTALS.fullmatch(cell) for cell in table.loc[column.cells.index[-1]]):
            raise column.error(-1, "is in a row of totals; delete that row")
        return column

    def error(self, index: int, cause: str) -> ValueError:
        row = self.cells.index[index]
        line = self.header_line + row + "".join(self.table.iloc[:row].to_numpy().ravel()).count("\n")
        cell = self.cells.iloc[index][:60]
        return ValueError(f"{self.path}, line {line}: {cell!r} in column {self.name!r} {cause}")

    def refuse(self, bad: ArrayLike, cause: str) -> None:
        """Raise for the first cell that is marked bad."""
        if np.any(bad):
            raise self.error(int(np.argmax(np.asarray(bad))), cause)

    @property
    def holds_timestamps(self) -> bool:
        dated = self.cells.head(9).str.contains(r"\d:\d\d|^\d{1,4}[-/. ]+\w{1,2}[-/.]|[A-Za-z]{3}.*\d\d")
        return bool((dated & ~self.cells.head(9).str.fullmatch(NUMBERS[","])).mean() >= 0.5)

    def numbers(self, decimal: str | None = None) -> Array:
        cells = self.cells
        try:
            values = cells.to_numpy().astype(float)
            plain = decimal == "." or (decimal is None and self.separator != ";")
        except ValueError:
            plain = False
        if not plain:
            cells = cells.str.replace("\u2212", "-")
            fits = {mark: cells.str.fullmatch(NUMBERS[mark]) for mark in decimal or ".,"}
            best = max(fits, key=lambda mark: (fits[mark].sum(), mark == "," and self.separator == ";"))
            self.refuse(~fits[best], "is not a number, or is not written like the others")
            if len(fits) == 2 and all(fit.all() for fit in fits.values()):
                # Semicolons are what a spreadsheet uses when the comma is its decimal mark.
                self.refuse(
                    cells.str.contains(r"\." if self.separator == ";" else "[.,]"),
                    "is ambiguous: the mark may separate decimals or thousands. Save the file without "
                    "thousands separators and with other than three decimals, or give read_column `decimal`",
                )
            cells = cells.str.replace(rf"[^\deE+\-{best}]", "", regex=True).str.replace(",", ".")
            values = cells.to_numpy().astype(float)
        self.refuse(~np.isfinite(values), "is not a finite number")
        self.refuse(values < 0, "is negative")
        return values

    def nanoseconds(self, dayfirst: bool | None = None) -> NDArray[np.int64]:
        """Time since the first timestamp. Integers, so that a small gap late in a long trace stays exact."""
        import pandas as pd

        parts = self.cells.str.extract(CLOCK).fillna("")
        hour, minute, second = (parts[i].replace("", "0").to_numpy().astype(np.int64) for i in (1, 2, 3))
        fraction = parts[4].str.ljust(9, "0").to_numpy().astype(np.int64)
        which, rests = pd.factorize(parts[0] + "\n" + parts[5])
        date, half, zone, offset = map(np.array, zip(*map(_split_rest, rests), strict=True))
        self.refuse(
            (zone != zone[0])[which], "is not in the first row's time zone; give each row a UTC offset"
        )
        self.refuse((half != "")[which] & (hour > 12), "has an hour past 12 and also AM or PM")
        hour = np.where((half != "")[which], hour % 12 + 12 * (half == "p")[which], hour)
        clock = 3600 * hour + 60 * minute + second - offset[which]

        days = self._days(date, which, dayfirst) if any(date) else np.zeros_like(clock)
        seconds = 86400 * days + clock - clock[0]
        self.refuse(abs(seconds) > 9e9, "is centuries away from the first timestamp")
        elapsed = seconds * 10**9 + fraction - fraction[0]
        self.refuse(np.diff(elapsed, prepend=0) < 0, "is out of order: it is earlier than the row above")
        return elapsed

    def _days(
        self, dates: NDArray[np.str_], which: NDArray[np.intp], dayfirst: bool | None
    ) -> NDArray[np.int64]:
        """Days since the first row, whose dates are `dates[which]`."""
        import pandas as pd

        if dayfirst is None and re.match(r"\d\d?\. ?\d\d?\.", self.cells.iloc[0]):
            dayfirst = True  # no country writes month.day.year
        ruled_out = {None: (), True: ("%m %d", "%y"), False: ("%d %m", "%y")}[dayfirst]
        readings = [
            pd.to_datetime(dates, format=layout, errors="coerce").to_numpy().astype("datetime64[D]")
            for layout in DATES
            if not layout.startswith(ruled_out)
        ]
        best = min(readings, key=lambda days: np.isnat(days)[which].sum())
        self.refuse(np.isnat(best)[which], "is not a timestamp, or is not written like the others")
        for other in readings:
            self.refuse(
                (other - other[0] != best - best[0])[which] & ~np.isnat(other).any(),
                "is ambiguous: the order of day, month and year is unclear. "
                "Save dates as 2024-01-31, or give read_column `dayfirst`",
            )
        return np.asarray((best - best[0])[which], dtype=np.int64)


def _split_rest(rest: str) -> tuple[str, str, str, int]:
    """The date's words, "a" or "p", the zone and its offset in seconds, from a clockless cell."""
    before, after = rest.lower().split("\n")
    found = re.fullmatch(AFTER_CLOCK, after.strip())
    if not found:
        return "?", "", "", 0
    half, zone, sign, hours, minutes, year = found.groups("")
    words = re.findall(r"\d+|(?<![a-z])[a-z]{1,3}", re.sub(DATE_FILLER, " ", f"{before} {year}"))
    offset = int(f"{sign}1") * (3600 * int(hours or 0) + 60 * int(minutes or 0))
    return " ".join(words), half, "utc" if sign or zone in ("z", "gmt") else zone, offset


def _fold(name: str) -> str:
    return "".join(unicodedata.normalize("NFKC", name).casefold().split()).lstrip("#\ufeff")


def _decode(path: Path, name: str) -> str:
    raw = path.read_bytes()
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"PAR1")):
        raise ValueError(f"{path} is a workbook or a compressed file, not text; save it as CSV")
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encodings = ["utf-32"]
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encodings = ["utf-16"]
    elif b"\0" in raw[:64]:
        encodings = ["utf-16-le" if raw[1:64:2].count(0) > raw[:64:2].count(0) else "utf-16-be"]
    else:
        # Digits are the same in every code page, so the right one is any that shows the column's name.
        encodings = ["utf-8-sig", *CODE_PAGES]
        encodings.sort(key=lambda code: _fold(name) not in _fold(raw[:20_000].decode(code, "replace")))
    for encoding in [*encodings, "latin-1"]:
        with contextlib.suppress(UnicodeDecodeError):
            text = raw.decode(encoding)
            break
    text = re.sub(r"\r+\n?", "\n", text).rstrip("\x1a")
    if "\0" in text:  # pandas would cut the cell short there
        line = text.count("\n", 0, text.index("\0")) + 1
        raise ValueError(f"{path}, line {line}: the file is damaged or is not text (it holds a zero byte)")
    return text


def _find_header(path: Path, text: str, name: str) -> tuple[int, str, int, int]:
    """The number of lines above the header, the separator, the number of columns and the column's place."""
    rows, header = [], None
    for above, line in enumerate(text[:100_000].split("\n")[:HEADER_WITHIN]):
        splits = [(mark, next(csv.reader([line], delimiter=mark, skipinitialspace=True))) for mark in "\t;|,"]
        splits.sort(key=lambda split: -len(split[1]))
        if not any(cell.strip() for cell in splits[0][1]):
            continue
        rows.append((above, splits[0][1]))
        named = [(mark, cells) for mark, cells in splits if _fold(name) in map(_fold, cells)]
        if named:  # perhaps only a title that repeats the name, so look at the next row too
            header = above, *named[0]
        elif header:
            break
    if not rows:
        raise ValueError(f"{path} is empty")
    if not header:
        above, cells = max(rows, key=lambda row: len(row[1]))
        close = difflib.get_close_matches(name, cells, n=1)
        raise ValueError(
            f"{path}, line {above + 1}: no column {name!r} among {[cell[:40] for cell in cells[:30]]}"
            + (f". Did you mean {close[0].strip()!r}?" if close else "")
        )
    above, separator, cells = header
    places = [i for i, cell in enumerate(cells) if cell.strip() == name.strip()]
    places = places or [i for i, cell in enumerate(cells) if _fold(cell) == _fold(name)]
    if len(places) > 1:
        raise ValueError(f"{path}, line {above + 1}: {len(places)} columns are named {name!r}; rename them")
    return above, separator, len(cells), places[0]
