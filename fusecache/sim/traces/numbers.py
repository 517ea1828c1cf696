"""Numbers as spreadsheets and people write them: 4096.0, 4,096, 4.096, 4 096, 4.096E+03, 0x1000, 4k."""

import re
import unicodedata
from decimal import Decimal

import numpy as np

from fusecache.errors import FusecacheError
from fusecache.sim.traces.rows import Integers, Rows
from fusecache.text import quoted
from fusecache.units import SECTOR_BYTES, parse_size

GROUPED = re.compile(r"[1-9]\d{0,2}([.,' _])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d+)?", re.ASCII)
DECIMAL = re.compile(r"(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:e[-+]?\d{1,3})?", re.ASCII)
HEXADECIMAL = re.compile(r"0x[0-9a-f]+")
WITH_SUFFIX = re.compile(r"\d+ ?(?:[kmgt]i?b?|b)", re.ASCII)


class NumberReader:
    """Reads the columns of one file. Whether 1.234 is over a thousand is learnt from its other numbers."""

    def __init__(self, separator: str) -> None:
        self._thousands = {"'", " ", "_"}
        # Where commas separate fields, they do not start fractions; in a quoted number, they group digits.
        self._decimal_point = separator == ","
        if self._decimal_point:
            self._thousands.add(",")

    def sizes(self, rows: Rows, *columns: tuple[int, str]) -> list[Integers]:
        """Exact byte counts. The columns are taken together because each may explain the others."""
        values = [rows.cells(column).plain_numbers() for column, _ in columns]
        odd = [_odd_cells(rows, column, plain) for (column, _), plain in zip(columns, values, strict=True)]
        for cells in odd:
            for text in cells.values():
                self._learn(text)
        for (_, name), plain, cells in zip(columns, values, odd, strict=True):
            for row, text in cells.items():
                try:
                    plain[row] = self._size(text)
                except (ValueError, FusecacheError) as error:
                    raise rows.error(row, _complaint(name, text, error)) from None
        return values

    def times_us(self, rows: Rows, column: int, name: str, exponent: int) -> Integers:
        """The column's unit is 10^exponent microseconds."""
        cells = rows.cells(column)
        if exponent < 0 or "." in self._thousands:
            values = cells.plain_numbers()
            odd = _odd_cells(rows, column, np.where(values < 10 ** (18 - max(exponent, 0)), values, -1))
            values = values // 10**-exponent if exponent < 0 else values * 10**exponent
        else:
            values = cells.plain_numbers(exponent)
            odd = _odd_cells(rows, column, values)
        for row, text in odd.items():
            try:
                values[row] = _bounded(self._number(text).scaleb(exponent))
            except ValueError as error:
                raise rows.error(row, _complaint(name, text, error)) from None
        return values

    def value(self, cell: str) -> Decimal | None:
        """None if the cell holds no number, or one that is too large for any column."""
        try:
            number = self._number(_tidy(cell))
        except ValueError:
            return None
        return number if number < 10**20 else None

    def _learn(self, text: str) -> None:
        if match := GROUPED.fullmatch(text):
            digits = text.replace(match[1], "")
            whole_sectors = digits.isdigit() and int(digits) % SECTOR_BYTES == 0 and not text.endswith("000")
            if text.count(".") + text.count(",") > 1 or whole_sectors:
                self._thousands.add(match[1])

    def _number(self, text: str) -> Decimal:
        if HEXADECIMAL.fullmatch(text):
            return Decimal(int(text, 16))
        match = GROUPED.fullmatch(text)
        if match and (match[1] in self._thousands or not DECIMAL.fullmatch(text)):
            text = text.replace(match[1], "")
        elif not DECIMAL.fullmatch(text) or (self._decimal_point and "," in text):
            raise ValueError("is negative" if re.match(r"-\d", text) else "is not a number")
        return Decimal(text.replace(",", "."))

    def _size(self, text: str) -> int:
        if WITH_SUFFIX.fullmatch(text):
            return _bounded(Decimal(parse_size(text)))
        number = self._number(text)
        match = GROUPED.fullmatch(text)
        if match and match[1] not in self._thousands and not self._decimal_point:
            raise ValueError("may be a fraction or have a thousands separator; save it without separators")
        size = _bounded(number)
        if size != number:
            raise ValueError("is not a whole number of bytes")
        # A spreadsheet shows a long number as 2.19816E+10, and saves what it shows.
        dropped = int(number.as_tuple().exponent)
        if size and dropped > 0 and (size % SECTOR_BYTES or 10**dropped > SECTOR_BYTES):
            raise ValueError("has lost digits; format the column as a number without decimals and save again")
        return size


def _odd_cells(rows: Rows, column: int, plain: Integers) -> dict[int, str]:
    cells = rows.cells(column)
    return {row: _tidy(cells[row]) for row in np.flatnonzero(plain < 0).tolist()}


def _tidy(text: str) -> str:
    """NFKC turns no-break spaces and full-width digits into plain ones. In a legacy code page, the former
    could not be decoded."""
    text = unicodedata.normalize("NFKC", text[:100]).replace("\N{RIGHT SINGLE QUOTATION MARK}", "'")
    return text.replace("\N{REPLACEMENT CHARACTER}", " ").strip().lower().removeprefix("+")


def _bounded(number: Decimal) -> int:
    if number >= 10**18:
        raise ValueError("is too large")
    return int(number)


def _complaint(name: str, text: str, error: Exception) -> str:
    return f"the {name} {quoted(text)} {error}" if text else f"the {name} is missing"
