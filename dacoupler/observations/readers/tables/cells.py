"""From the text in a table's cells to numbers."""

import re
from collections.abc import Iterable, Sequence

import numpy as np

from dacoupler.arrays import Bools, Floats
from dacoupler.dates import BadValueError
from dacoupler.text import PLAIN_SIGNS

_BLANKS = frozenset(
    {"", "nan", "na", "n/a", "#n/a", "n.a.", "null", "none", "nil", "missing", "-", "--", "---", "—", "?"}
    | {"#div/0!", "#value!", "#ref!", "#name?", "#num!", "#null!"}
)
SURE_SENTINELS = (-999, -999.9, -999.99, -999.999, -9999, -9999.9, -9999.99, -32767, -32768)
_LONG_NINES = [sign * (10.0**digits - 1) for sign in (1, -1) for digits in range(5, 13)]
# These are also real levels in millimetres, or real discharges, so they count only far from the other values.
_LIKELY_SENTINELS: tuple[float, ...] = (
    -99,
    -99.9,
    -99.99,
    -99.999,
    999,
    999.9,
    999.99,
    999.999,
    9999,
    9999.9,
    9999.99,
    32767,
)
_LIKELY_SENTINELS += (-7999, 7999, -6999, 6999)  # Campbell's loggers, out of range
_THEIR_NEIGHBOURS = (997, 998, 9997, 9998)  # for other kinds of gap
_EITHER_WAY = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = {
    decimal: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+(?:[{decimal}]\d*)?")
    for decimal, group in (".,", ",.")
}


def is_blank(cell: str) -> bool:
    return cell.translate(PLAIN_SIGNS).lower() in _BLANKS


def is_number(cell: str) -> bool:
    return bool(re.fullmatch(r"[-+]?[.,]?\d[\d.,]*([ed][-+]?\d+)?", cell.translate(PLAIN_SIGNS).lower()))


def decimal_mark(columns: Iterable[Sequence[str]], separator: str | None) -> str | None:
    """The mark that the cells prove, or None if all that have one read either way, like 1,234."""
    columns = list(columns)
    if not any("," in "".join(column) for column in columns):
        return "."
    any_point = False
    for cell in (cell for column in columns for cell in column):
        last = max(cell.rfind("."), cell.rfind(","))
        any_point |= "." in cell
        if last >= 0 and is_number(cell) and not _EITHER_WAY.fullmatch(cell.translate(PLAIN_SIGNS)):
            return cell[last] if cell.count(cell[last]) == 1 else ".,".replace(cell[last], "")
    # Spreadsheets separate by semicolons because the comma is their decimal mark.
    return "," if separator == ";" and not any_point else None


def parse_numbers(cells: Sequence[str], decimal: str | None) -> Floats:
    """Blanks and infinities become NaN."""
    whole = "\n".join(cells)
    numbers = _all_at_once(whole, decimal)
    if numbers is None or len(numbers) != len(cells):
        numbers = _one_by_one(cells, whole, decimal)
    numbers[np.isinf(numbers)] = np.nan
    return numbers


def _all_at_once(whole: str, decimal: str | None) -> Floats | None:
    """For a column of nothing but plain numbers and empty cells, as most are."""
    if not decimal or re.search(rf"[^-+0-9eE\n{decimal}]", whole):
        return None
    try:
        return np.array([float(cell or "nan") for cell in whole.replace(",", ".").split("\n")])
    except ValueError:
        return None


def _one_by_one(cells: Sequence[str], whole: str, decimal: str | None) -> Floats:
    numbers = np.empty(len(cells))
    plain = decimal == "." and "_" not in whole
    # In a table with decimal commas, a point groups thousands only if it stands beside a comma somewhere.
    points_group = decimal == "," and "." in whole and any("." in cell and "," in cell for cell in cells)
    for index, cell in enumerate(cells):
        try:
            numbers[index] = float(cell) if plain else _number(cell, decimal, points_group, index)
        except BadValueError:
            raise
        except ValueError:
            numbers[index] = _number(cell, decimal, points_group, index)
    return numbers


def _number(cell: str, decimal: str | None, points_group: bool, index: int) -> float:
    text = cell.translate(PLAIN_SIGNS).lower()
    if text in _BLANKS:
        return np.nan
    if _EITHER_WAY.fullmatch(text) and (decimal is None or (decimal == "," and "." in text and not points_group)):
        raise BadValueError(
            index,
            f'the mark in {cell!r} could be a decimal mark or group thousands. Give the source `decimal: "."` or '
            '`decimal: ","`, and save the numbers without grouping.',
        )
    mark = decimal or "."
    if _GROUPED[mark].fullmatch(text):
        text = re.sub(rf"[^-+\d{mark}]", "", text)
    if "_" not in text and ".,".replace(mark, "") not in text:
        try:
            return float(text.replace(",", ".").replace("d", "e"))
        except ValueError:
            pass
    raise BadValueError(
        index,
        f"{cell[:40]!r} is not a number with {mark!r} as its `decimal` mark. "
        "Correct or empty it, or list it under `missing`.",
    )


def without_sentinels(values: Floats, stated: Sequence[float] | None) -> Floats:
    if stated is not None:
        return np.where(np.isin(values, stated), np.nan, values)
    values = without_sure_sentinels(values)
    likely = np.isin(values, [*_LIKELY_SENTINELS, *np.array(_LIKELY_SENTINELS, "f4").tolist()])
    if not (suspect := likely | np.isin(values, _THEIR_NEIGHBOURS)).any():
        return values
    others = values[~suspect & np.isfinite(values)]
    if not len(others):  # A dead station repeats its code.
        return np.where(np.count_nonzero(likely) >= 3 and (likely == suspect).all(), np.nan, values)
    return np.where(
        np.isin(values, [each for each in set(values[suspect].tolist()) if _stands_apart(each, values, others)]),
        np.nan,
        values,
    )


def _stands_apart(code: float, values: Floats, others: Floats) -> bool:
    """One that recurs, or is the only negative number among many, need not lie as far off."""
    is_telling = np.count_nonzero(values == code) >= 3 or (code < 0 <= others.min() and len(others) >= 10)
    gap = abs(code - np.clip(code, others.min(), others.max()))
    return bool(gap > (0.5 if is_telling else 2) * np.abs(others).max())


def without_sure_sentinels(values: Floats) -> Floats:
    return np.where(np.isin(values, [*SURE_SENTINELS, *_LONG_NINES]) | (np.abs(values) >= 1e20), np.nan, values)


def is_gap_code(values: Floats, stated: Sequence[float] | None) -> Bools:
    """In an array, which may hold it in single precision. Without stated ones, only the sure codes count."""
    found = np.abs(values) >= (1e20 if stated is None else np.inf)
    for code in SURE_SENTINELS if stated is None else stated:
        found |= np.abs(values - code) <= 2e-7 * abs(code)
    return found


def undeclared_code(values: Floats) -> float | None:
    """A round extreme that stands apart. It may be real, so it is only warned of."""
    values = values[np.isfinite(values)]
    for code in (float(values.min()), float(values.max())) if len(values) > 2 else ():
        if abs(code) < 99 or not re.fullmatch(r"\d\.(\d\d000|9+0*|8+0*)e.*", f"{abs(code):.5e}"):
            continue
        others = values[values != code]
        is_nines = re.fullmatch(r"-?9+(\.9+)?", f"{code:.6g}") and len(values) - len(others) >= 3
        if is_nines and (not len(others) or _stands_apart(code, values, others)):
            return code
        if len(others) > 1 and (largest := np.abs(others).max()):
            is_repeated = len(values) - len(others) > 1
            if abs(code) > 20 * largest or (is_repeated and code < -largest / 20 and others.min() >= 0):
                return code
    return None
