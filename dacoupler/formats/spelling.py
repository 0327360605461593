"""Writes a new value in the place and the style of an old one."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import numpy as np

from dacoupler.formats.numerals import Numeral

# With fewer decimals, a number in free format was most likely typed or shortened, and they are no limit of the model's.
_DELIBERATE_DECIMALS = 4
# The blanks that G format leaves where a number needs no exponent.
_EXPONENT = 4
# Nobody reads numbers of so many digits by their columns, unless they are all alike.
_ALL_DIGITS = 15


def blanks_before(content: bytes, position: int) -> int:
    head = content[max(0, position - 200) : position]
    return len(head) - len(head.rstrip(b" "))


@dataclass(frozen=True)
class Style:
    """What the numbers of one variable have in common."""

    is_fixed: bool  # the model may read them by their columns, so none may move
    keeps_decimals: bool
    width: int | None = None  # if the adapter states it
    leads_with_zero: bool = False  # as in 0.15E+01
    resolution: float = 0.0
    general_digits: int = 0  # those of Fortran's G format, if they have it

    @classmethod
    def of(cls, content: bytes, numerals: Sequence[Numeral], width: int | None = None) -> Self:
        """A `width` of 0 says that the model reads any."""
        some = [*numerals[:2000], *numerals[2000:][-2000:]]
        parts = [found for each in some if (found := each.parts)]
        forms = {(point, len(decimals), bool(exponent)) for _, _, point, decimals, _, _, exponent in parts}
        point, decimals, has_exponent = min(forms, default=(b"", 0, False))
        if width != 0 and (digits := _general_digits(content, some)):
            scale = max((abs(each.value) for each in some if math.isfinite(each.value)), default=0)
            return cls(True, True, resolution=scale * 10.0 ** (1 - digits), general_digits=digits)
        is_fixed = bool(width) or (
            width is None
            and ((len(forms) == 1 and _stand_in_columns(content, some, decimals)) or _are_padded(content, some))
        )
        is_deliberate = decimals >= _DELIBERATE_DECIMALS or (decimals > 0 and _are_printed_alike(some))
        keeps_decimals = is_fixed or (len(forms) == 1 and width is None and is_deliberate)
        leads_with_zero = not any(whole.strip(b"0") for _, whole, *_, exponent in parts if exponent)
        scale = max((abs(each.value) for each in some if math.isfinite(each.value)), default=0) if has_exponent else 1
        resolution = scale * 10.0**-decimals if keeps_decimals and point else 0
        return cls(is_fixed, keeps_decimals, width, leads_with_zero, resolution)

    def edit(self, value: float | int, old: Numeral, content: bytes) -> tuple[int, int, bytes] | None:
        """The bytes to replace, and with what. None if the value does not fit a fixed field."""
        if self.general_digits and isinstance(value, float):
            old = old._replace(end=old.end + _EXPONENT * (not _has_exponent(old)))
            text = f"{value:.{self.general_digits - 1}E}".encode()
        else:
            text = self.spelled(value, old)
        fitted = self._fitted(text, old, content)
        return fitted and (fitted[0], old.end, fitted[1])

    def spelled(self, value: float | int, old: Numeral) -> bytes:
        """With no fewer digits than the old one has."""
        if isinstance(value, int):
            return b"%d" % value
        sign, whole, _, decimals, letter, _, exponent = old.parts or (b"", b"0", b".", b"0", b"", b"", b"")
        plus, places = "+" if sign == b"+" else "", len(decimals)
        if exponent:
            shift = int(self.leads_with_zero and places > 0)
            places = places if self.keeps_decimals else max(places, _digits_needed(value) - 1 + shift, 1)
            mantissa, _, power = f"{value:{plus}#.{places - shift}e}".partition("e")
            if shift:
                digits = mantissa.lstrip("+-")
                mantissa = (
                    mantissa.removesuffix(digits) + "0" * bool(whole or value > 0) + "." + digits.replace(".", "")
                )
            power = f"{int(power) + (shift if value else 0):+0{max(3, len(exponent) + 1) if letter else 3}}"
            return f"{mantissa}{letter.decode() or 'E'}{power}".encode()
        if self.keeps_decimals:
            return f"{value:{plus}#.{places}f}".encode()
        if value and not 1e-5 < abs(value) < 1e15:
            return f"{value:{plus}.{max(_digits_needed(value), len(whole + decimals), 2) - 1}e}".encode()
        return np.format_float_positional(value, min_digits=max(places, 1), sign=bool(plus)).encode()

    def _fitted(self, text: bytes, old: Numeral, content: bytes) -> tuple[int, bytes] | None:
        """Where the new bytes start, and those up to the old one's end. None if they do not fit a fixed field."""
        own, blanks = old.end - old.start, blanks_before(content, old.start)
        blanks = max(0, min(blanks, self.width - own)) if self.width else blanks
        spare = own + max(0, blanks - 1)
        if not self.is_fixed:
            size = min(max(len(text), own), spare) if blanks > 1 else 0
            return old.end - max(size, own), text.rjust(size)
        # A blank between two numbers serves a model that reads by columns as well as one that does not.
        for room in (spare, own + blanks):
            for form in _ever_shorter(text):
                if len(form) <= room:
                    return old.end - max(len(form), own), form.rjust(own)
        return None


def _digits_needed(value: float) -> int:
    return len(np.format_float_scientific(abs(value), trim="-").partition("e")[0].replace(".", ""))


def _ever_shorter(text: bytes) -> Iterator[bytes]:
    yield text
    if text.lstrip(b"+-").startswith(b"0."):
        yield text.replace(b"0.", b".", 1)


def _stand_in_columns(content: bytes, numerals: Sequence[Numeral], decimals: int) -> bool:
    """They touch, or else end at even distances that one blank between each two would not explain."""
    if any(each.repeats > 1 for each in numerals):
        return False
    blanks = [blanks_before(content, each.start) for each in numerals]
    before = [
        content[max(0, each.start - gap - 1) : each.start - gap] for each, gap in zip(numerals, blanks, strict=True)
    ]
    follows_number = [char.isdigit() or char == b"." for char in before]
    if any(follows and not gap for follows, gap in zip(follows_number, blanks, strict=True)):
        return True
    starts_line = [char in (b"", b"\n", b"\r") for char in before]
    if not all(map(max, follows_number, starts_line)):
        return False
    widths = {each.end - each.start + gap for each, gap in zip(numerals, blanks, strict=True)}
    # Two numbers that are printed with all their digits often have the same width by chance.
    is_chance = min(blanks) == 0 and all(
        _significant(each) >= _ALL_DIGITS and not _has_exponent(each) for each in numerals
    )
    is_shown = any(starts_line) and max(blanks) == 1 and decimals >= 3 and not is_chance
    return len(widths) == 1 and (max(blanks) > 1 or is_shown)


def _are_printed_alike(numerals: Sequence[Numeral]) -> bool:
    """Different numbers of one width, and too long to have been typed so. They may stand in fixed fields."""
    is_even = len({len(each.text) for each in numerals}) == 1 < len({each.text for each in numerals})
    return is_even and min(map(_significant, numerals)) >= _DELIBERATE_DECIMALS


def _has_exponent(numeral: Numeral) -> bool:
    return bool(numeral.parts and numeral.parts[-1])


def _significant(numeral: Numeral) -> int:
    return len((numeral.parts[1] + numeral.parts[3]).lstrip(b"0")) if numeral.parts else 0


def _are_padded(content: bytes, numerals: Sequence[Numeral]) -> bool:
    """As fields of several widths are: reals with decimals, behind blanks that do more than keep them apart."""
    parts = [each.parts for each in numerals if each.parts and each.repeats == 1]
    if not parts or len(parts) < len(numerals) or not all(each[2] for each in parts):
        return False
    blanks = [blanks_before(content, each.start) for each in numerals]
    before = {
        content[max(0, each.start - gap - 1) : each.start - gap] for each, gap in zip(numerals, blanks, strict=True)
    }
    inner = {
        gap
        for each, gap in zip(numerals, blanks, strict=True)
        if content[max(0, each.start - gap - 1) : each.start - gap].isdigit()
    }
    is_joined = len(inner) == 1 and len(numerals) > 2 and len({len(each.text) for each in numerals[1:]}) > 1
    # Capital exponents on some of them are the sign of a list of Fortran's formats.
    is_joined &= not any(each[4].isupper() for each in parts) or all(each[4] for each in parts)
    # Behind a label's sign, only the blanks between the numbers tell.
    marks = {b",", b";", b"\t"} | (set() if max(inner, default=0) > 1 else {b"="})
    has_digits = min(len(each[3]) for each in parts) > 1 and max(map(_significant, numerals)) < _ALL_DIGITS
    return max(blanks) > 1 and has_digits and not is_joined and not before & marks


def _general_digits(content: bytes, numerals: Sequence[Numeral]) -> int:
    """0 unless they have the same digits, and end at even distances once each has room for an exponent."""
    plain = [each for each in numerals if not _has_exponent(each)]
    digits = {_significant(each) for each in numerals} - {0}
    if not plain or not all(content.startswith(b" " * _EXPONENT, each.end) and b"." in each.text for each in plain):
        return 0
    if len({_significant(each) for each in plain} - {0}) > 1 or not digits or not 2 < min(digits) >= max(digits) - 1:
        return 0
    ends = [each.end + _EXPONENT * (not _has_exponent(each)) for each in numerals]
    steps = {b - a for a, b in pairwise(ends) if not re.search(rb"[\r\n]", content[a:b])}
    ends_a_line = any(content[each.end + _EXPONENT : each.end + _EXPONENT + 1] in b"\r\n" for each in plain)
    is_shown = ends_a_line or (len(plain) < len(numerals) > 2)
    return max(digits) if is_shown and len(steps) <= 1 and max(digits) < _ALL_DIGITS else 0
