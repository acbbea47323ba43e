import csv

import numpy as np
import pytest

from nfma_core.errors import InputError
from nfma_core.layout import Layout
from nfma_core.tables import read_table, write_table

SAVED = {
    "clean": "y_m,z_m\n0.0125,-0.002\n0,0.1\n",
    "semicolons and decimal commas": "y_mm;z_mm\r\n12,5;-2\r\n0;100\r\n",
    "quoted decimal commas": 'y_mm,z_mm\n"12,5",-2\n0,100\n',
    "tabs": "y_cm\tz_cm\n1.25\t-0.2\n0\t10\n",
    "title and blank rows": "sep=;\nBench 3, y and z;\n\nY (mm);Z [mm];\n;;\n12,5;-2;\n\n0;100;\n",
    "sorted otherwise": "z_mm, Antenna, y_mm\n100, 2, 0\n\N{MINUS SIGN}2, 1, 12.5\n",
    "micrometres, two headers": "y \u00b5m,z um\n12500,-2e3\ny \u00b5m,z um\n# note\n0,1E5\n",
    "a row of units": "y,z\nmm,[cm]\n12.5,-0.2\n0,10\n",
    "units twice, spelt out": "antenna;y_mm;Z\n-;(mm);Metres\n1;12,5;-0,002\n2;0;0,1\n",
    "units in the cells": "y_mm,z\n12.5 mm,-2mm\n0,0.1 m\n",
    "a title that looks like a header": "y,z,as measured\ny_mm,z_mm\n12.5,-2\n0,100\n",
}


@pytest.mark.parametrize("content", SAVED.values(), ids=SAVED)
def test_tables_read_as_spreadsheets_save_them(content, tmp_path):
    (tmp_path / "a.CSV").write_bytes(content.encode("utf-8-sig"))
    np.testing.assert_allclose(
        Layout.load(tmp_path / "a.CSV").positions_m, [[0.0125, -0.002], [0, 0.1]]
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1,2\n3,4\n", "no header row"),
        ("y,z\n1,2\n", "needs a column named y_m or y_cm"),
        ("y_m,y_mm,z_m\n1,2,3\n", "2 columns for 'y'"),
        ("y_mm,z_mm\n", "no rows"),
        ("y_mm,z_mm\n1,2\n\n3,\n", "line 4, column z_mm: '' is not a finite number"),
        ("y_mm,z_mm\n1,2\n#DIV/0!,3\n", "line 3, column y_mm: '#DIV/0!'"),
        ("y_mm,z_mm\n1,2\n#N/A,3\n", "line 3, column y_mm: '#N/A'"),
        ("y_mm,z_mm\nmm,cm\n1,2\n", "line 2: says cm under the title 'z_mm'"),
        ("y_mm,z_mm\n1,2\n1 ft,2\n", "line 3, column y_mm: '1 ft'"),
        ("y_mm,z_mm\n1,2\n5%,2\n", "line 3, column y_mm: '5%'"),
        ('y_mm,z_mm\n"1,250 mm",2\n', "'1,250 mm' is ambiguous"),
        ("y_mm,z_mm\nnan,2\n", "line 2, column y_mm: 'nan'"),
        ("y_mm,z_mm\n1,5,2,5\n", "4 cells under 2 headings"),
        ('y_mm,z_mm\n"1,250",2\n', "'1,250' is ambiguous"),
        ("y_mm;z_mm\n1,5;2\n1.250;3\n", "ambiguous"),
        ("antenna,y_mm,z_mm\n1,0,0\n1,5,5\n", "stands twice"),
    ],
)
def test_a_bad_table_is_named(content, message, tmp_path):
    (tmp_path / "a.csv").write_text(content)
    with pytest.raises(InputError, match=f"a.csv: .*{message}"):
        Layout.load(tmp_path / "a.csv")


def test_a_layout_table_keeps_every_digit(tmp_path):
    layout = Layout(positions_m=np.random.default_rng(0).normal(size=(5, 2)))
    layout.save(tmp_path / "a.csv")
    assert Layout.load(tmp_path / "a.csv") == layout


def test_text_never_becomes_a_formula(tmp_path):
    write_table(tmp_path / "a.csv", ["=h", "b", "c"], [["@SUM(A1)", -1.5, 'say "a,b"']])
    rows = list(csv.reader((tmp_path / "a.csv").read_text().splitlines()))
    assert rows == [["'=h", "b", "c"], ["'@SUM(A1)", "-1.5", 'say "a,b"']]


def test_blanks_part_the_cells_where_nothing_else_does(tmp_path):
    path = tmp_path / "table.txt"
    path.write_text("A scan\n#  Y (mm)   z [ mm ]\n-----\n  1   -2.5 \n# a note\n3\t 4\n")
    table = read_table(path, ["y", "z"])
    assert (table.header, table.lines.tolist()) == (["y_mm", "z_mm"], [4, 6])
    assert table.numbers("z", {"mm": 1}).tolist() == [-2.5, 4]
    path.write_text("y_mm z_mm note\n1 2 3\n4   6\n")
    with pytest.raises(InputError, match="line 3 has 2 cells under 3 headings"):
        read_table(path, ["y", "z"])
    path.write_text("y_mm z_mm\n1 -inf\n")
    with pytest.raises(InputError, match="'-inf' is not a finite number"):
        read_table(path, ["y", "z"]).numbers("z", {"mm": 1})
