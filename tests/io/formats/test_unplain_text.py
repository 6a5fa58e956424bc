"""Text that is not a plain table gives its rows, or says what settles it."""

import json
import warnings

import pytest

from diversity_spark import select
from diversity_spark.common.errors import DiversityWarning, InputError
from tests.io.formats.loading import load

SPECTRA = [[0.1, 0.2, 0.3], [0.5, 0.4, 0.9], [0.7, 0.1, 0.2]]
BODY = "".join(f"s{number},{a},{b},{c}\n" for number, (a, b, c) in enumerate(SPECTRA))


@pytest.mark.parametrize(
    ("above", "features", "lines", "header"),
    [
        ("nm,900,950,1000\nchannel,412,305,388\n", "*", "Lines 1 to 2", "2"),
        ("nm,900,950,1000\nchannel,412,305,388\n", "900:1000", "Line 2", "2"),
        ("Run of May\nnm,900.5,950.5,1000.5\n", "*", "Line 2", "yes"),
    ],
)
def test_rows_of_wavelengths_are_pointed_out(saved, above, features, lines, header):
    path = saved(above + BODY)
    with pytest.warns(DiversityWarning, match=f"{lines} of .* give --header {header}"):
        load(path, features=features)
    with warnings.catch_warnings(action="error"):
        assert load(path, features=features, header=header).values == SPECTRA


def test_a_far_first_row_under_plain_names_is_no_header(saved):
    with warnings.catch_warnings(action="error"):
        assert len(load(saved("n,x,y,z\nfar,900,950,1000\n" + BODY), features="*").values) == 4


@pytest.mark.parametrize("step", [2.5, -2.5])
def test_a_long_run_of_wavelengths_beside_a_name_is_a_header(saved, step):
    header = ",".join(str(900 + step * number) for number in range(12))
    path = saved(f"protein,{header}\n" + f"11.5{',0.5,0.25' * 6}\n" * 3)
    assert load(path, features="*").values == [[11.5, *[0.5, 0.25] * 6]] * 3


def test_a_header_of_numbers_that_comes_again_is_no_row(saved):
    path = saved(("protein,900,950,1000\n" + BODY.replace("s", "1")) * 2)
    assert load(path, features="900:1000").values == SPECTRA * 2


@pytest.mark.parametrize("gap", ["\t", ";"])
def test_two_stray_quotes_do_not_join_rows(saved, gap):
    notes = ["a", '"Long Meadow, east', "b", "c", "d", 'depth 8"', "e", "f"]
    rows = [("note", "x", "y"), *((note, str(at), "0.5") for at, note in enumerate(notes))]
    path = saved("".join(gap.join(row) + "\n" for row in rows))
    with pytest.raises(InputError, match=r"line 3 has a quote that joins 5 lines.*--quotes no"):
        load(path, features="x,y")
    loaded = load(path, features="x,y", quotes="no")
    assert loaded.values == [[at, 0.5] for at in range(8)]
    assert loaded.taken()["note"].to_pylist() == notes
    assert len(load(path, features="x,y", quotes="yes").values) == 4


def test_stray_quotes_do_not_join_fields_and_real_ones_still_hold_lines(saved):
    with pytest.raises(InputError, match=r"line 3 has quotes that join its fields.*--quotes no"):
        load(saved('a\tb\tx\ty\nc\td\t1\t2\n"e\tf"\t3\t4\ng\th\t5\t6\n'), features="x")
    loaded = load(saved('x\tcode\n1\t"if a:\n\tb"\n2\tc\n'), features="x")
    assert loaded.table["code"].to_pylist() == ["if a:\n\tb", "c"]


def test_a_libsvm_weight_is_no_feature(saved):
    loaded = load(saved("1:100 5:1\n-1:0.5 2:3\n0 1:2\n", "a.txt"))
    assert loaded.entries == [{5: 1}, {2: 3}, {1: 2}]
    assert loaded.table["weight"].to_pylist() == ["100", "0.5", ""]
    with pytest.raises(InputError, match="starts with '1:100', which may be a label with its"):
        load(saved("1:100 5:1\n0:2 3:1\n", "a.svm"))
    assert load(saved("1:7 2:8\n1:9 2:3\n", "a.svm")).entries == [{1: 7, 2: 8}, {1: 9, 2: 3}]


@pytest.mark.parametrize("digits", [167, 168])
def test_a_fingerprint_keeps_its_digits(saved, tmp_path, digits):
    bits = ["1".ljust(digits, "0"), "1".rjust(digits, "0")]
    path = saved(f"id,fingerprint\na,{bits[0]}\nb,{bits[1]}\n")
    assert select(path, 2, output=tmp_path / "picks.jsonl", engine="local").value == 1
    lines = (tmp_path / "picks.jsonl").read_text().splitlines()
    assert {json.loads(line)["fingerprint"] for line in lines} == set(bits)
