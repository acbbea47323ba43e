import re
import subprocess
import sys
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator

from nfma_core.elements import Element
from nfma_core.errors import InputError, NfmaWarning
from nfma_core.scenario import Scenario
from nfma_core.study import Study
from path_support import scenario_with

pytestmark = pytest.mark.filterwarnings("error::nfma_core.errors.NfmaWarning")

WAYS = np.random.default_rng(0).uniform((-180, 0), (180, 180), (300, 2))
SPHERE = list(product(range(0, 181, 10), range(0, 361, 10)))


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def unit(theta, phi):
    theta, phi = np.radians([theta, phi])
    return np.array([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)])


def beam(ahead, left, above):
    """A linear gain with no symmetry. Its mean over the sphere is 1, and it has 4.3 dBi ahead."""
    return (0.05 + (1 + ahead) ** 2) * (1 + 0.4 * left + 0.2 * above) / (0.05 + 4 / 3)


def gain(theta, phi):
    """The beam along +z, with +y up."""
    x, y, z = unit(theta, phi)
    return beam(z, x, y)


def db(theta, phi):
    return 10 * np.log10(gain(theta, phi))


def fields(theta, phi):
    """Re and Im of E_theta and E_phi, whose shares vary with phi."""
    size = 7 * gain(theta, phi) ** 0.5
    return size * np.outer(unit(90, phi)[:2], [0.6, -0.8]).ravel()


def read(lines, **options):
    Path("p.txt").write_text("\n".join(lines))
    return Element.from_csv("p.txt", **options)


def error(element, ways=WAYS):
    """The largest error in the field, against the beam along the array's normal."""
    table = 10 ** (np.array(element.gain_db) / 20)
    found = RegularGridInterpolator((element.azimuth_deg, element.elevation_deg), table)(ways)
    return np.abs(found - beam(*unit(*ways.T[::-1])) ** 0.5).max()


def rows(cells, points=SPHERE, between=","):
    return [between.join(map(str, cells(theta, phi))) for theta, phi in points]


def plain(points=SPHERE, header="theta_deg,phi_deg,gain_db"):
    return [header, *rows(lambda t, p: (t, p, db(t, p)), points)]


def cst(total, unit, level):
    titles = f"Abs({total})[{unit}]  Abs(Theta)[{unit}]  Phase(Theta)[deg.]  Abs(Phi  )[{unit}]"
    header = f"Theta [deg.]  Phi   [deg.]  {titles}  Ax.Ratio[dB    ]   "
    return [header, "-" * 90, *rows(lambda t, p: (t, p, level(t, p), 1, p, 1, 40), between="   ")]


def by_frequency(block):
    """The beam at 28 GHz, between two patterns that face away."""
    away = [(180 - theta, phi) for theta, phi in SPHERE]
    cases = (27e9, away), (28e9, SPHERE), (30e9, away)
    return [line for hertz, seen in cases for line in block(hertz, zip(SPHERE, seen, strict=True))]


def feko(hertz, points):
    yield from ("", "#Request Name: Sphere", f"#Frequency:   {hertz:.8E}", "#Result Type: Gain")
    yield '#  "Theta"  "Phi"  "Re(Etheta)"  "Im(Etheta)"  "Gain(Theta)"  "Gain(Total)"'
    yield from (f"   {t:.8E}   {p:.8E}   1.0   1.0   -3.0   {db(*at)}" for (t, p), at in points)


def nec(hertz, points):
    yield from ("   - - FREQUENCY - -", f"   FREQUENCY= {hertz / 1e6:.4E} MHZ", "  1  2  0.5", "")
    yield "  THETA     PHI     VERT.   HOR.    TOTAL    AXIAL   TILT  SENSE  MAGNITUDE"
    yield " DEGREES  DEGREES    DB      DB      DB      RATIO   DEG.          VOLTS/M"
    for (t, p), at in points:
        yield f" {t:.2f} {p:.2f} -999.99 -1.00 {db(*at):.2f} .00000 .00 {'LINEAR' * bool(t)} 1E-01"
    yield from ("", "  AVERAGE POWER GAIN= 1.0")


def feko_listing(hertz, points):
    yield f" Frequency in Hz:        FREQ =    {hertz:.5E}"
    yield "   THETA   PHI   magn.  phase  magn.  phase  vert.  horiz.  total  axial r. direction"
    yield from (f" {t} {p} 1 2 3 4 5 6 {db(*at):.4f} 0.0 LINEAR" for (t, p), at in points)


def cst_source(hertz, points):
    yield from ("", "// >> Total #phi samples, total #theta samples", "37 19", "")
    yield "// >> Phi, Theta, Re(E_Theta), Im(E_Theta), Re(E_Phi), Im(E_Phi): "
    yield from (" ".join(map(str, (p, t, *fields(*at)))) for (t, p), at in points)


def hfss_fields(hertz, points):
    yield f"Frequency {hertz:.6e}"
    yield from (" ".join(map(str, fields(*at))) for _, at in points)


def hfss_rows(hertz, points):
    return [f"1.6,{hertz / 1e9},{p},{t},{db(*at)}" for (t, p), at in points]


def matrix(hertz, points, shift=0):
    levels = {point: db(*at) - 40 + shift * point[0] for point, at in points}
    thetas = range(0, 181, 10)
    yield f",{hertz / 1e6:g},Theta Angle  (deg)," + ",".join(map(str, thetas))
    yield ",,Phi Angle  (deg)" + ",Power  (dBm)" * len(thetas)
    for phi in range(0, 361, 10):
        yield f",,{phi}," + ",".join(str(levels[theta, phi]) for theta in thetas)


def titled(hertz, points):
    yield from (f"Frequency: {hertz / 1e9} GHz", "Theta\tPhi\tGain (dBi)")
    yield from (f"{t}\t{p}\t{db(*at)}" for (t, p), at in points)


def hfss_cuts():
    cuts = list(product(("28GHz", "30000MHz"), range(0, 360, 10)))
    titles = [f"\"dB(GainTotal) [] - Freq='{f}' Phi='{p}deg'\"" for f, p in cuts]
    yield ",".join(['"Theta [deg]"', *titles])
    for t in range(0, 181, 10):
        yield ",".join([str(t), *(str(db(t, p) if f == "28GHz" else 0) for f, p in cuts)])


POWERS = "// Radiated/Accepted/Stimulated Power , Frequency\n" + "".join(
    f"0.4\n0.45\n0.5\n{hertz}e+09\n\n" for hertz in (27, 28, 30)
)
SEVERAL = {
    "ffe": ["##File Type: Far field", *by_frequency(feko)],
    "nec": by_frequency(nec),
    "feko listing": by_frequency(feko_listing),
    "ffs": [
        "// CST Farfield Source File",
        "// #Frequencies",
        "3",
        POWERS,
        *by_frequency(cst_source),
    ],
    "ffd": ["0 180 19", "0 360 37", "Frequencies 3", *by_frequency(hfss_fields)],
    "hfss rows": [
        '"h [mm]","Freq [GHz]","Phi [deg]","Theta [deg]","dB(RealizedGainTotal) []"',
        *by_frequency(hfss_rows),
    ],
    "hfss cuts": list(hfss_cuts()),
    "matrix": [
        "Theta,Frequency  (MHz)",
        *by_frequency(lambda *block: matrix(*block, shift=0.1)),
        "Total,Frequency  (MHz)",
        *by_frequency(matrix),
    ],
    "one header": ["theta\tphi\tgain_db", *(x for x in by_frequency(titled) if x[0] != "T")],
    "titled": ["Range 2", *by_frequency(titled)],
}


@pytest.mark.parametrize("kind", SEVERAL)
def test_an_export_gives_its_nearest_frequency_and_says_so(kind):
    with pytest.warns(NfmaWarning, match="to 30 GHz; 28 GHz is taken, the nearest to 28.4") as said:
        element = read(SEVERAL[kind], boresight="+z", frequency_hz=28.4e9)
    assert (len(said), said[0].filename) == (1, __file__)
    assert error(element) < 0.02
    with pytest.raises(InputError, match=r"frequencies from .*; choose one with frequency_hz="):
        read(SEVERAL[kind], boresight="+z")


def halves(theta, phi):
    return gain(theta, phi) * (0.1 + 0.8 * unit(90, phi)[:2] ** 2)


def table(titles, cells):
    return [f"Theta [deg],Phi [deg],{titles}", *rows(lambda t, p: (t, p, *np.ravel(cells(t, p))))]


LEVELS = {
    "cst dBi": cst("Grlz", "dBi   ", db),
    "cst linear": cst("Dir.", "      ", gain),
    "cst field": cst("E   ", "V/m   ", lambda t, p: 9 * gain(t, p) ** 0.5),
    "cst field in dB": cst("E   ", "dBV/m ", lambda t, p: db(t, p) + 20),
    "hfss linear": table("GainTotal", gain),
    "hfss abs": table("abs(DirTotal)", gain),
    "linear": table("gain_linear", gain),
    "no unit": table("Gain", db),
    "hfss field": table("rETotal [mV]", lambda t, p: 900 * gain(t, p) ** 0.5),
    "hfss normalised": table("dB10normalize(GainTotal) []", lambda t, p: db(t, p) - 5),
    "dB20 of a gain": table("dB20(GainTotal) []", lambda t, p: 2 * db(t, p)),
    "parts in dB": table("dB(GainTheta),dB(GainPhi)", lambda t, p: 10 * np.log10(halves(t, p))),
    "parts in two units": table(
        "mag(rETheta) [V],ang_deg(rETheta) [deg],mag(rEPhi) [mV]",
        lambda t, p: (halves(t, p)[0] ** 0.5, -p, 1000 * halves(t, p)[1] ** 0.5),
    ),
    "two pairs of parts": table(
        "Gain H (dBi),Gain V (dBi),Gain LHCP (dBi),Gain RHCP (dBi)",
        lambda t, p: 10 * np.log10([halves(t, p)] * 2),
    ),
    "complex parts": table("re(rETheta) [V],im(rETheta) [V],re(rEPhi) [V],im(rEPhi) [V]", fields),
    "best of three": table(
        "dB(DirTotal),dB(GainTotal),dB(RealizedGainTotal)", lambda t, p: (1, 2, db(t, p))
    ),
    "whole before best": table("dB(RealizedGainPhi),dB(DirTotal)", lambda t, p: (1, db(t, p))),
    "in words": table("Measured gain in dBi", db),
    "own name first": table("realized_gain_db,gain_db", lambda t, p: (1, db(t, p))),
    "s21": table("S21 (dB),Phase (deg)", lambda t, p: (db(t, p) - 50, p)),
    "watts": table("Power (mW)", lambda t, p: gain(t, p) / 1000),
    "ffd": ["0 180 19", "0 360 37", *rows(fields, between=" ")],
    "polarisations in rows": [
        "Theta,Phi,Polarization,Gain (dBi)",
        *rows(lambda t, p: (t, p, "H", 10 * np.log10(halves(t, p)[0]))),
        *rows(lambda t, p: (t, p, "V", 10 * np.log10(halves(t, p)[1]))),
    ],
    "total in rows": [
        "Theta,Phi,Pol,Gain (dBi)",
        *rows(lambda t, p: (t, p, "H", 0)),
        *rows(lambda t, p: (t, p, "Total", db(t, p))),
    ],
}


@pytest.mark.parametrize("kind", LEVELS)
def test_each_kind_of_level_gives_the_same_gain(kind):
    assert error(read(LEVELS[kind], boresight="z")) < 0.02


def test_a_gain_keeps_its_loss_and_fekos_is_in_db_though_it_is_never_negative():
    lossy = read(table("Total (dBi)", lambda t, p: db(t, p) - 3), boresight="+z")
    assert lossy.gain_db[36][18] == pytest.approx(db(0, 0) - 3, abs=1e-3)
    element = read(['# "Theta" "Phi" "Gain(Total)"', *rows(lambda t, p: (t, p, 2), between=" ")])
    assert np.unique(element.gain_db).tolist() == [2]


@pytest.mark.parametrize(
    ("thetas", "phis"),
    [
        (range(-180, 181, 10), range(0, 180, 10)),
        (range(-180, 181, 10), range(0, 361, 10)),
        (range(-180, 180, 10), range(-90, 91, 10)),
        (range(0, 360, 10), range(0, 181, 10)),
        (range(-175, 180, 10), range(0, 360, 7)),
        (range(0, 181, 10), range(-175, 180, 10)),
    ],
    ids=str,
)
def test_each_range_of_angles_gives_the_same_sphere(thetas, phis):
    assert error(read(plain(product(thetas, phis)), boresight="+z")) < 0.03


def test_angles_may_be_rounded_radians_or_where_a_positioner_stopped():
    radians = rows(lambda t, p: (*np.radians([t, p]).round(4), db(t, p)))
    assert error(read(["theta_rad,phi_rad,gain_db", *radians], boresight="+z")) < 0.02
    level = ["theta_rad,phi_rad,gain_db", *rows(lambda t, p: (*np.radians([t, p]).round(4), 0))]
    assert read(level).azimuth_deg == tuple(range(-180, 181, 10))
    logged = rows(lambda t, p: (t + 0.2 * np.sin(p), p + 0.2 * np.cos(t), db(t, p)))
    assert error(read([plain()[0], *logged], boresight="+z")) < 0.02
    lone_poles = [(theta, phi) for theta, phi in SPHERE if theta % 180 or not phi]
    assert error(read(plain(lone_poles), boresight="+z")) < 0.02


@pytest.mark.parametrize("header", ["theta,phi,gain_db", "elevation_deg,azimuth_deg,gain_db"])
def test_a_half_sphere_with_negative_theta_has_a_front_and_no_back(header):
    lines = plain(product(range(-90, 91, 10), range(0, 360, 10)), header)
    element = read(lines, boresight="+z")
    assert error(element, WAYS[abs(WAYS[:, 0]) < 80]) < 0.02
    assert element.gain_db[0][18] == -300
    with pytest.raises(InputError, match=r'must surround .* boresight = "\+z"'):
        read(lines)


def test_elevations_are_theta_only_where_the_pattern_shows_it():
    def even(thetas):
        points = product(thetas, range(0, 360, 10))
        return ["El,Az,Gain", *rows(lambda t, p: (t, p, -abs(t) / 9), points)]

    dipole = read(even(range(-90, 91, 10)))
    assert dipole.gain_db[0][9] == dipole.gain_db[18][9] == 0
    assert read(even(range(-90, 91, 10)), boresight="+z").gain_db[36][18] == 0
    with pytest.warns(NfmaWarning, match="peak is 90 degrees off"):
        read(even(range(-180, 181, 10)))


def test_a_side_that_the_file_lacks_stays_empty():
    element = read(plain(product(range(-30, 91, 10), range(0, 181, 10))), boresight="+z")
    assert (element.gain_db[36][30], element.gain_db[36][6]) == (
        -300,
        pytest.approx(db(60, 90), abs=1e-3),
    )


@pytest.mark.parametrize(
    ("boresight", "up"),
    [("+x", None), ("-x", None), ("y", None), ("-y", None), ("-Z", None), ("+z", "-x"), ("y", "x")],
)
def test_any_axis_can_be_the_boresight(boresight, up):
    def axis(name):
        return np.eye(3)["xyz".index(name[-1].lower())] * (-1 if "-" in name else 1)

    ahead, above = axis(boresight), axis(up or ("y" if "Z" in boresight else "z"))
    axes = np.array([ahead, np.cross(above, ahead), above])
    lines = table("gain_linear", lambda t, p: beam(*axes @ unit(t, p)))
    assert error(read(lines, boresight=boresight, up=up)) < 0.02


@pytest.mark.parametrize("between", [",", " ", "   ", "\t", ";"])
def test_a_chambers_table_counts_from_the_horizon_and_may_hold_nulls(between):
    def cells(elevation, azimuth):
        level = 10 * np.log10(beam(*unit(90 - elevation, azimuth)))
        return azimuth, elevation, "-inf" if (azimuth, elevation) == (170, 0) else level

    points = product(range(-90, 91, 10), range(-180, 180, 10))
    element = read([between.join(["Az", "El", "Realized Gain"]), *rows(cells, points, between)])
    assert error(element, WAYS[abs(WAYS[:, 0]) < 160]) < 0.02
    assert element.gain_db[35][9] == -300


def test_a_peak_far_off_the_normal_is_told_with_its_axis():
    with pytest.warns(NfmaWarning, match=r'p.txt: its peak is .* give boresight = "\+z"'):
        read(table("Gain", lambda t, p: 7 - t / 9))
    with pytest.warns(NfmaWarning, match=r'peak is 180 degrees .* 20 dB .* boresight = "\+z"'):
        read(table("Gain", lambda t, p: 7 - t / 9), boresight="-z")
    squinted = table("gain_db", lambda t, p: -abs(t - 50) / 4)
    rippled = table("gain_db", lambda t, p: np.sin(np.radians(p)) - abs(t - 90) / 9)
    two_lobes = table("gain_db", lambda t, p: {50: -0.05, 0: 0}.get(t, -9))
    peaks = [max(map(max, read(lines).gain_db)) for lines in (squinted, rippled, two_lobes)]
    assert peaks == [0, 1, 0]


SECTOR = list(product(range(60, 121, 10), range(-30, 31, 10)))
HORIZON = list(product(range(-90, 91, 10), range(0, 360, 10)))
CUT = [((theta, 0), (theta, 0)) for theta in range(0, 181, 10)]
WHOLE = list(zip(SPHERE, SPHERE, strict=True))


@pytest.mark.parametrize(
    ("lines", "boresight", "said"),
    [
        (table("dB(GainPhi)", db), "+z", "the polarisation 'phi' alone"),
        (plain(SECTOR, "theta,phi,power_dbm"), "+x", "not in dBi, and it covers 8% of the sphere"),
        ([*feko(28e9, CUT), *feko(28e9, WHOLE)], "+z", "holds 2 patterns"),
        (list(feko(24e9, WHOLE)), "+z", "is for 24 GHz, and may be another at 28 GHz"),
        (
            ["theta,phi,gain_db", *rows(lambda t, p: (t, p, 9 * unit(90 - t, p)[0]), HORIZON)],
            "+z",
            "some directions twice.* call the columns azimuth_deg",
        ),
    ],
)
def test_what_may_be_wrong_is_told(lines, boresight, said):
    with pytest.warns(NfmaWarning) as caught:
        read(lines, boresight=boresight, frequency_hz=28e9)
    assert re.search(said, str(caught[0].message))


@pytest.mark.parametrize(
    ("lines", "options", "message"),
    [
        (["u,v,gain_db", "0,0,0"], {}, "such as azimuth_deg; phi_deg and theta_deg do too"),
        (table("Phase (deg)", db), {}, "has no column of gain or field"),
        (table("Gain", gain), {}, "may be linear or in dB"),
        (table("gain_db,gain_db", lambda t, p: (1, 2)), {}, "several columns for 'gain_db'"),
        (table("gain_db", lambda t, p: "nan"), {}, "line 2, column gain_db: 'nan' is not"),
        (table("gain_db", lambda t, p: "inf"), {}, "'inf' is not a finite number"),
        (table("gain_db", lambda t, p: "-inf"), {}, "has no gain above zero"),
        (table("gain_db,freq", lambda t, p: (0, 28 + t)), {}, "freq needs its unit"),
        (["theta,phi,gain_db", "0,0,0", "3.14,6.28,0"], {}, "phi may be in radians"),
        (plain([(theta, 0) for theta in range(0, 181, 10)]), {}, "holds a single cut"),
        (plain()[:-1], {}, "702 rows do not fill a grid of 37 azimuths by 19 elevations"),
        (plain(SPHERE * 2), {}, "1406 rows do not fill a grid"),
        (plain([(0, 0), (0, 900)]), {}, "span more than 360 degrees"),
        (plain([p for p in SPHERE if p[1] <= 180]), {"boresight": "z"}, "surround the boresight"),
        (plain([p for p in SPHERE if p[1] <= 90]), {"boresight": "z"}, "surround the boresight"),
        (["Theta,rE [V] - Phi='0deg',rE [mV] - Phi='9deg'", "0,1,1"], {}, "only some cuts have"),
        (LEVELS["ffd"][:-1], {}, "has 702 rows for its 703 directions"),
        ([*SEVERAL["ffe"][:-1], "1 2 3"], {"frequency_hz": 3e10}, "line 2125 has 3 cells under 6"),
        (['# "Theta" "Phi" "RCS(Total)"', "0 0 0"], {}, "holds a radar cross section"),
        (plain(), {"boresight": "up"}, "boresight must be one of +x, -x, +y, -y, +z, -z, not 'up'"),
        (plain(), {"up": "-x"}, "up (-x) must be at a right angle to boresight (+x)"),
        (plain(), {"frequency_hz": "28"}, "frequency_hz must be a positive number"),
    ],
)
def test_a_bad_pattern_is_named(lines, options, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read(lines, **options)


def test_too_many_points_are_refused():
    with pytest.raises(InputError, match="300,001 points are past the limit of 300,000"):
        read([plain()[0], *["0,0,0"] * 300_001])


def write_scenario(lines, options):
    Path("p.txt").write_text("\n".join(lines))
    scenario_with().save(path := Path("room.toml"))
    element = f'[array]\nelement = {{ file = "p.txt", {options} }}'
    path.write_text(path.read_text().replace("[array]", element))
    return path


def test_a_scenario_takes_the_pattern_at_its_centre_and_saves_only_the_table():
    path = write_scenario(SEVERAL["ffe"], 'boresight = "+z", up = "+y"')
    with pytest.warns(NfmaWarning, match="28 GHz is taken, the nearest to 28 GHz"):
        scenario = Scenario.load(path)
    assert error(scenario.array.element) < 0.02
    scenario.save("saved.toml")
    assert (Scenario.load("saved.toml"), scenario.format) == (scenario, 2)
    inner = re.sub(r"(?m)^\[+", r"\g<0>scenario.", path.read_text())
    Path("study.toml").write_text(f"[scenario]\n{inner}")
    with pytest.warns(NfmaWarning, match="28 GHz is taken"):
        assert Study.load("study.toml").scenario == scenario
    with pytest.raises(InputError, match=r"room.toml: array.element: .* at most boresight and up"):
        Scenario.load(write_scenario(plain(), 'facing = "+z"'))


def test_a_patterns_warning_reaches_the_command_line():
    write_scenario(table("Gain", lambda t, p: 7 - t / 9), 'up = "+z"')
    Path("layout.csv").write_text("y_mm,z_mm\n0,0\n0,10\n10,0\n10,10\n")
    command = [sys.executable, "-c", "from nfma_cli.main import main; main()"]
    command += ["evaluate", "room.toml", "layout.csv"]
    said = subprocess.run(command, capture_output=True, text=True, check=True, timeout=120).stderr
    assert "p.txt: its peak is 90 degrees off the array's normal" in said


@pytest.mark.parametrize("name", ["cst.txt", "hfss.csv", "feko.ffe", "faces-z.csv"])
def test_the_shared_patches_face_the_normal(name, shared):
    element = Element.from_csv(
        shared / "faults/patterns" / name, boresight="+z", frequency_hz=3.5e9
    )
    assert np.array(element.gain_db)[[36, 42, 0], 18] == pytest.approx(
        [7.043, 5.808, -13], abs=1e-3
    )
