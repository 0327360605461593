"""Text, namelists and bytes as models really write them."""

import re
import struct
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from dacoupler.formats import BadFileError
from dacoupler.formats.registry import open_file
from dacoupler.formats.spec import FileSpec

with_files = settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
TABLE = ":Attributes,A,B[1]\n:Units,mm,mm\n 1,0.50000,2.00000\n 2,0.25000,3.00000\n:End\n:Attributes,C\n 1,7.00000\n"


def edited(content, keys, values=None, encoding="utf-8"):
    """What is read, and the text once these values are assigned."""
    Path("file").write_bytes(content.encode(encoding))
    with open_file(Path("file"), FileSpec(variables={"h": keys}).kind, writable=True) as file:
        read = file["h"].decoded()
        if values is not None:
            file["h"].values[...] = values
    return read.tolist(), Path("file").read_bytes().decode(encoding)


@pytest.mark.parametrize(
    ("content", "keys", "read", "values", "written"),
    [
        ("1.5000D+00 2.5000D-01\n", {"line": 1}, [1.5, 0.25], [-300, 0.25], "-3.0000D+02 2.5000D-01\n"),
        ("  0.1500E+01 -0.2500-100\n", {"line": 1}, [1.5, -0.25e-100], [0.02, 7], "  0.2000E-01  0.7000E+01\n"),
        ("3*0.0 2.5 ! 3 layers", {"line": 1}, [0, 0, 0, 2.5], [0, 0.125, 0, 2.5], "0.0 0.125 0.0 2.5 ! 3 layers"),
        ("1234.567-234.567\r\n", {"line": 1}, [1234.567, -234.567], [1, 9999.25], "   1.0009999.250\r\n"),
        ("1234.5671234.567\n", {"line": 1}, [1234.567] * 2, [1234.567, 2], "1234.567   2.000\n"),
        ("12 345\n", {"line": 1, "width": 2}, [12, 3, 45], None, "12 345\n"),
        (
            "  0.84951E-01   1.2345      -12.345    \n",  # 3G13.5
            {"line": 1},
            [0.084951, 1.2345, -12.345],
            [-0.0882303, -0.00123456, -12.345],
            "  -8.8230E-02  -1.2346E-03  -12.345    \n",
        ),
        (
            "   1.25   2.5000  0.1234E+01\n",  # F7.2, F9.4, E12.4
            {"line": 1},
            [1.25, 2.5, 1.234],
            [-101 / 3, 1 / 3, -1 / 3],
            " -33.67   0.3333 -0.3333E+00\n",
        ),
        ("T2= 13.779  0.018\n", {"line": 1}, [13.779, 0.018], [1 / 3, -2 / 3], "T2=  0.333 -0.667\n"),
        (
            "   13.98  2.3565E-02  -0.41818\n",  # F8.2, ES12.4, F10.5
            {"line": 1},
            [13.98, 0.023565, -0.41818],
            [1 / 3, 1 / 3, 1 / 3],
            "    0.33  3.3333E-01   0.33333\n",
        ),
        (
            "14.123456789012345 9.123456789012345\n",
            {"line": 1},
            [14.123456789012345, 9.123456789012345],
            [14.5, 10.5],
            "14.500000000000000 10.500000000000000\n",
        ),
        ("depth        1.250\n", {"after": "depth"}, 1.25, 100 / 3, "depth       33.333\n"),
        (
            "0.125  2.25  3.0625\n",
            {"line": 1},
            [0.125, 2.25, 3.0625],
            [0.125, 1 / 3, 1e4],
            "0.125 0.3333333333333333 10000.0000\n",
        ),
        ("123456\n", {"line": 1, "width": 3}, [123, 456], [7, 456], "  7456\n"),
        ("a\n1 2\n\n3\n4 5\n", {"line": 2, "dimensions": {"n": 4}}, [1, 2, 3, 4], [1, 2, 30, 4], "a\n1 2\n\n30\n4 5\n"),
        ("0 0\n", {"line": 1, "type": "float"}, [0, 0], [0, 1 / 3], "0 0.3333333333333333\n"),
        (
            ":QLast 9\n:Q,2,1.00000,2.00000\n",
            {"after": ":Q", "skip": 1},
            [1, 2],
            [1, 12.5],
            ":QLast 9\n:Q,2,1.00000,12.50000\n",
        ),
        ("q 1.5\nr 9\nq 2.5\n", {"after": "q"}, [1.5, 2.5], [1.5, 3], "q 1.5\nr 9\nq 3.0\n"),
        ("q 1.5\nr 9\nq 2.5\n", {"after": "q", "occurrence": 2}, 2.5, 3, "q 1.5\nr 9\nq 3.0\n"),
        ("[h]\n1.5\n2.5\n[u]\n3.5\n", {"after": "[h]"}, [1.5, 2.5], [1.5, 3], "[h]\n1.5\n3.0\n[u]\n3.5\n"),
        (TABLE, {"table": ":Attributes", "column": "B[1]"}, [2, 3], [2, 31], TABLE.replace("3.0", "31.0")),
        (TABLE, {"table": ":Attributes", "column": "C"}, [7], [8], TABLE.replace("7.0", "8.0")),
        ("# id z\n1 0.5\n2 0.75\n", {"table": "#", "column": "z"}, [0.5, 0.75], [1, 0.75], "# id z\n1 1.0\n2 0.75\n"),
        ("&a h = 2*1.0, , 4. /", {}, [1, 1, np.nan, 4], None, "&a h = 2*1.0, , 4. /"),
        ("&a H(2)=2.0 h(1)=1.0,\n s='h=3' /", {}, [1, 2], [1.5, 2], "&a H(2)=2.0 h(1)=1.5,\n s='h=3' /"),
        ("$a h(:,2)=3,4 h(1:2,1)=1,2 $end", {}, [[1, 2], [3, 4]], [[1, 2], [3, 5]], "$a h(:,2)=3,5 h(1:2,1)=1,2 $end"),
        ("&a h=3*0.0 /", {}, [0, 0, 0], [0, 0, 2], "&a h=0.0, 0.0, 2.0 /"),
    ],
)
def test_a_value_is_read_and_changed_in_place(content, keys, read, values, written):
    np.testing.assert_equal(edited(content, keys, values), (read, written))


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "cp850"])
def test_a_marker_is_found_in_any_code_page(encoding):
    assert edited("°C\nHöhe 1.5\n", {"after": "Höhe"}, 2, encoding) == (1.5, "°C\nHöhe 2.0\n")


def test_a_value_too_wide_for_its_column_shifts_nothing():
    with pytest.raises(BadFileError, match=r"file:1: h would become 12345, which is too wide"):
        edited("   1.000   2.000\n", {"line": 1}, [12345, 2])
    assert Path("file").read_text() == "   1.000   2.000\n"
    assert edited("   1.000   2.000\n", {"line": 1, "width": 0}, [12345, 2])[1] == " 12345.000   2.000\n"


def test_layers_that_a_count_leaves_out_are_missing():
    Path("file").write_text("n 2\nh 1.5 2.5\nu 7.5\n")
    variables = {"n": {"after": "n"}, "h": {"after": "h", "dimensions": {"z": 4}, "count": "n"}}
    with open_file(Path("file"), FileSpec(variables=variables).kind) as file:
        np.testing.assert_array_equal(file["h"].decoded(), [1.5, 2.5, np.nan, np.nan])


FORMS = ["{:14.6E}", "{:13.6E}", "{:12.4f}", " {:.6e}", "{!r} ", "{:g},", "{:+.5f}\t"]
REALS = st.floats(-9999, 9999).map(lambda each: round(each, 7))


@with_files
@given(st.sampled_from(FORMS), st.lists(st.tuples(REALS, st.none() | REALS), min_size=2, max_size=9))
def test_a_changed_value_loses_no_digit_and_the_others_keep_their_text(form, pairs):
    fields = [form.format(old) for old, _ in pairs]
    content, keys = f"head\r\n{''.join(fields)}\r\nfoot 1\r\n", {"line": 2, "type": "float"}
    read, same = edited(content, keys)
    assert (read, same) == ([float(each.strip(",")) for each in fields], content)
    values = [old if new is None else new for old, (_, new) in zip(read, pairs, strict=True)]
    written = edited(content, keys, values)[1]
    for value, again, old, field in zip(values, edited(written, keys)[0], read, fields, strict=True):
        # Numbers that happen to be alike in width and decimals keep those, since they may stand in fixed fields.
        shapes = {(len(each), len(each.partition(".")[2])) for each in map(str.strip, fields)}
        rounding = 0.5001 * 10.0 ** -min(shapes)[1] if len(shapes) == 1 and "!r" in form else 0
        assert abs(again - value) <= max(rounding, abs(float(form.format(value).strip(",")) - value))
        assert value != old or field.strip() in written
    assert written.startswith("head\r\n")
    assert written.endswith("\r\nfoot 1\r\n")
    assert form not in FORMS[:3] or len(written) == len(content)


VALUES = [1.25, -22.5, 3.75, 40.5, 5.5, 6.25, 7.5]
TEXT = b"7\n" + b"  1.2500-22.5000  3.7500\n 40.5000  5.5000  6.2500\n  7.5000\n" + b"1.0 2.0\n"
RECORDS = b"".join(
    struct.pack(f">i{len(each)}si", len(each), each, len(each)) for each in (b"head", struct.pack(">7f", *VALUES))
)
FILES = {
    "text": (TEXT, {"line": 2, "dimensions": {"n": 7}}),
    "marked": (b"n 7\nh 1.25 -22.5 3.75\n40.5 5.5 6.25 7.5\nu 1.0 2.0\n", {"after": "h", "dimensions": {"n": 7}}),
    "namelist": (b"&a h=1.25, -22.5, 3.75,\n40.5, 5.5, 6.25, 7.5\n u=1.0\n/\n", {"dimensions": {"n": 7}}),
    "records": (RECORDS, {"record": 2, "type": ">f4"}),
    "raw": (RECORDS, {"offset": 16, "type": ">f4", "dimensions": {"n": 7}}),
}


def damaged(content, how, at):
    lines, numbers = content.splitlines(keepends=True), list(re.finditer(rb"-?\d+\.\d+", content))
    line, number = at % len(lines), numbers[at % len(numbers)] if numbers else None
    if how == "cut" or not number:
        return (
            content[: at % len(content)]
            if how == "cut"
            else content[: at % len(content)] + b"\1" + content[at % len(content) :]
        )
    return {
        "overflow": content[: number.start()] + b"*" * len(number[0]) + content[number.end() :],
        "number lost": content[: number.start()] + content[number.end() :],
        "line lost": b"".join(lines[:line] + lines[line + 1 :]),
        "zeros": content[: number.start()] + b"\0" * len(number[0]) + content[number.end() :],
    }[how]


@settings(with_files, max_examples=600)
@given(
    st.sampled_from(list(FILES)),
    st.sampled_from(["cut", "overflow", "number lost", "line lost", "zeros"]),
    st.integers(0, 99),
)
def test_a_damaged_file_gets_a_message_or_still_gives_the_right_values(name, how, at):
    content, keys = FILES[name]
    Path("first").write_bytes(content)
    Path("file").write_bytes(damaged(content, how, at))
    kind = FileSpec(variables={"h": keys}, format="namelist" if name == "namelist" else None).kind
    with open_file(Path("first"), kind) as first:
        kind = kind.like(first)
    try:
        with open_file(Path("file"), kind) as file:
            values = file["h"].decoded()
    except BadFileError as error:
        values = VALUES if str(error).startswith("file") else error
    # A namelist may leave a value out, which then counts as missing.
    np.testing.assert_array_equal(np.where(np.isnan(values) & (name == "namelist"), VALUES, values), VALUES)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"record": 2, "type": "<f4"}, "is big-endian"),
        ({"record": 3, "type": "f4"}, "has 2 records"),
        ({"record": 2, "type": "f8", "dimensions": {"n": 7}}, "too short"),
    ],
)
def test_a_record_that_is_not_as_declared_is_refused(keys, words):
    Path("file").write_bytes(RECORDS)
    with pytest.raises(BadFileError, match=words):
        open_file(Path("file"), FileSpec(variables={"h": keys}).kind)


def test_a_lone_array_takes_the_name_that_it_is_declared_under():
    np.save("file.npy", np.asfortranarray(np.arange(6.0).reshape(2, 3)))
    with open_file(Path("file.npy"), FileSpec(variables={"h": {"dimensions": ["y", "x"]}}).kind, writable=True) as file:
        file["h"].values[1, :] = np.array([7, 8, 9.0])
    assert np.load("file.npy").tolist() == [[0, 1, 2], [7, 8, 9]]


def test_an_overflow_counts_also_outside_the_declared_values():
    Path("first").write_bytes(TEXT)
    Path("file").write_bytes(TEXT.replace(b"1.0 2.0", b"1.0 ***"))
    kind = FileSpec(variables={"h": FILES["text"][1]}).kind
    with open_file(Path("first"), kind) as first, pytest.raises(BadFileError, match="file:5: a number has overflowed"):
        open_file(Path("file"), kind.like(first))


@pytest.mark.parametrize("variables", [{}, {"h": {"dimensions": {"x": 2}}}])
def test_a_namelists_variable_is_found_by_the_path_that_another_file_spells_otherwise(variables):
    Path("out.nml").write_text("&ST\n H=2*1.5,\n /\n")
    with open_file(Path("out.nml"), FileSpec(format="namelist", variables=variables).kind) as file:
        assert file.variables["st/h"].decoded().tolist() == [1.5, 1.5]


def test_fixed_fields_behind_a_label_keep_their_columns():
    assert edited("HEAD= 251.31 250.12\n", {"after": "HEAD="}, [250.828238, 260.0])[1] == "HEAD= 250.83 260.00\n"
