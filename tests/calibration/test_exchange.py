import pickle
import re

import numpy as np
import pytest
import skrf

import nfma_calibration as rf
from calibration_support import assert_same_scan, noisy_scan, square
from nfma_core import tables

SCAN = noisy_scan((10, 80, 2), square(3, 0.25), np.linspace(59e9, 61e9, 5))


def rows(spell=lambda y, z, f, h: (y * 1e3, z * 1e3, f, h.real, h.imag)):
    return [
        [repr(float(value)) for value in spell(*site, f, h)]
        for site, trace in zip(SCAN.positions_m, SCAN.transmission, strict=True)
        for f, h in zip(SCAN.frequencies_hz, trace, strict=True)
    ]


def text(table, header="y_mm,z_mm,frequency_hz,re,im"):
    return "\n".join([header, *map(",".join, table)]) + "\n"


def assert_same(scan, expected=SCAN):
    assert_same_scan(scan, expected)


@pytest.fixture(params=["general", "quick"])
def load(request, tmp_path, monkeypatch):
    if request.param == "quick":
        monkeypatch.setattr(tables, "_LONG_ROWS", 1)

    def load(content, encoding="utf-8"):
        (tmp_path / "scan.csv").write_bytes(content.encode(encoding))
        return rf.Scan.load(tmp_path / "scan.csv")

    return load


POLAR = rows(lambda y, z, f, h: (y * 100, z, f / 1e9, 20 * np.log10(abs(h)), np.angle(h, True)))


def with_units(table):
    units = [" cm", "m", " GHz", " dB", "\N{DEGREE SIGN}"]
    return [[cell + unit for cell, unit in zip(row, units, strict=True)] for row in table]


@pytest.mark.parametrize(
    ("content", "encoding"),
    [
        (text(rows()), "utf-8-sig"),
        (text(np.random.default_rng(0).permutation(rows())), "utf-8"),
        (text(rows()).replace(",", ";").replace(".", ",").replace("\n", "\r\n"), "cp1252"),
        (text(rows()).replace(",", "\t"), "utf-16"),
        ("Scan of Monday,,,,\n\n" + text(rows()) + ",,,,\n", "utf-8"),
        (text(POLAR, "Y (cm),Z [m],Freq (GHz),S21 (dB),Phase (\N{DEGREE SIGN})"), "cp1252"),
        (text(POLAR, "y_cm,z_m,frequency_ghz,db,deg"), "utf-8"),
        (text(POLAR, "y_cm,z_m,f_ghz,magnitude_db,phase_deg"), "utf-8"),
        (text(POLAR, "y,z,Frequency,S21,S21\ncm,m,GHz,dB,degrees"), "utf-8"),
        (text(with_units(POLAR), "y,z,frequency,magnitude,phase"), "utf-8"),
        (text(with_units(POLAR), "y_cm,z_m,f_ghz,magnitude_db,phase_deg"), "utf-8"),
        (text([[*r, "", "1", "2"] for r in POLAR], "y_cm,z_m,f_ghz,db,deg,x_mm,ch1,ch2"), "utf-8"),
    ],
    ids=range(12),
)
def test_a_table_reads_as_people_save_it(load, content, encoding):
    assert_same(load(content, encoding))


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (
            rows()[:6] + rows()[7:],
            "1 point is missing, such as the site y = 0 mm, z = -125 mm at 59.5",
        ),
        ([*rows(), rows()[1]], "lines 3 and 47 both hold the site y = -125 mm"),
        ([*rows()[:-1], ["125", "125", "61.2e9", "1", "0"]], "grids differ: line 46 has 61.2 GHz"),
        ([*rows()[:-1], ["125", "125", "61e9", "nan", "0"]], "line 46, column re"),
        (rows(lambda y, z, f, h: (y, z, f / 1e9 * 2, 1, 1)), "check the unit"),
    ],
)
def test_gaps_and_slips_are_named(load, table, message):
    with pytest.raises(rf.InputError, match=message):
        load(text(table))


@pytest.mark.filterwarnings("ignore:overflow")
def test_a_number_that_overflows_in_its_unit_is_named(load):
    with pytest.raises(rf.InputError, match="line 2, column f_ghz"):
        load(text([["1", "2", "1e305", "1", "1"]], "y_mm,z_mm,f_ghz,re,im"))


def test_columns_without_a_unit_or_a_phase_are_refused(load):
    with pytest.raises(rf.InputError, match="frequency_hz or"):
        load(text(rows(), "y_mm,z_mm,frequency,re,im"))
    with pytest.raises(rf.InputError, match="re and im, or magnitude_db and phase_deg"):
        load(text(rows(), "y_mm,z_mm,frequency_hz,magnitude_db,phase"))
    with pytest.raises(rf.InputError, match="named magnitude_db"):
        load(text(POLAR, "y_cm,z_m,f_ghz,magnitude,phase_deg"))


def test_exports_read_back_with_antennas_repeats_and_the_simulated_mark(tmp_path):
    sites = SCAN.positions_m[[0, 1, 2, 3, 4, 5, 6, 0, 0]]
    scan = rf.Scan(
        SCAN.frequencies_hz, sites, SCAN.transmission, antennas=np.arange(9) % 2, simulated=True
    )
    scan.to_csv(tmp_path / "a.csv")
    scan.to_touchstone(tmp_path / "files")
    for name in ("a.csv", "files/index.csv", "files"):
        assert_same(again := rf.Scan.load(tmp_path / name), scan)
        assert again.simulated
    network = skrf.Network()
    network.read_touchstone(tmp_path / "files/site-00002.s2p")
    np.testing.assert_array_equal(network.s[:, 1, 0], scan.transmission[1])
    with pytest.raises(rf.InputError, match="another folder"):
        scan.to_touchstone(tmp_path / "files")


def test_an_index_names_what_is_wrong_with_its_files(tmp_path):
    SCAN.to_touchstone(tmp_path)
    second = tmp_path / "site-00002.s2p"
    lines = second.read_text().splitlines(True)
    for content, message in [
        (lines[:-1], "line 3: the frequency grids differ: site-00002.s2p has 4 frequencies"),
        ([*lines[:-1], lines[-1][:30]], "cut short"),
        ([*lines[:4], *lines[:3:-1]], "must rise"),
        ([line.replace(".", ",") for line in lines], "decimal point"),
        (lines[3:], "no option line"),
    ]:
        second.write_text("".join(content))
        with pytest.raises(rf.InputError, match=message):
            rf.Scan.load(tmp_path)
    second.unlink()
    with pytest.raises(rf.InputError, match=r"line 3: .*site-00002.s2p: cannot read"):
        rf.Scan.load(tmp_path)


def test_an_index_picks_parameters_of_a_multiport_file(tmp_path):
    (tmp_path / "sub").mkdir()
    (tmp_path / "sub/a.s3p").write_text("# GHz S RI R 50\n60 0 0 1 2 1 3\n2 1 0 0 0 0\n3 1 0 0 0 0")
    index = "file;y_m;z_m;antenna;parameter\nsub\\a.s3p;0;0;1;\nsub\\a.s3p;0;0,1;2;s31"
    (tmp_path / "index.csv").write_text(index)
    assert rf.Scan.load(tmp_path).transmission.tolist() == [[2 + 1j], [3 + 1j]]


def test_a_pickle_is_never_loaded(tmp_path):
    class Marker:
        def __reduce__(self):
            return open, (str(tmp_path / "loaded"), "w")

    (tmp_path / "a.s2p").write_bytes(pickle.dumps(Marker(), protocol=0))
    with pytest.raises(rf.InputError):
        rf.Scan.load(tmp_path / "a.s2p")
    assert not (tmp_path / "loaded").exists()


def test_files_of_real_instruments_and_tools(shared):
    files = [
        p for p in (shared / "touchstone").iterdir() if re.match(r"\.(s\dp|ts)", p.suffix.lower())
    ]
    assert len(files) == 20
    for path in files:
        if path.suffix == ".s1p":
            with pytest.raises(rf.InputError, match="one-port file has no transmission"):
                rf.Scan.load(path)
            continue
        frequencies, trace = rf.read_touchstone(path)
        network = skrf.Network()
        network.read_touchstone(path)
        np.testing.assert_array_equal(frequencies, network.f)
        np.testing.assert_array_equal(trace, network.s[:, 1, 0])
    # Forward only, so a swap of S21 and S12 would show.
    assert rf.read_touchstone(shared / "touchstone/nanovna_v2_saver.s2p")[1].all()
