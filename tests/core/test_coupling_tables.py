"""Reading a pair's S-parameters."""

import numpy as np
import pytest

from nfma_core.coupling import Coupling, s_parameters
from nfma_core.errors import InputError
from nfma_core.scenario import Scenario
from nfma_core.study import Study

OFFSETS_MM = [(40, 0), (30, 30), (0, 40), (90, 0)]
HERTZ = np.linspace(3e9, 4e9, 101)
S11 = 0.2 * np.exp(1j * np.add.outer(range(4), HERTZ / 1e9))
S21 = 0.5j * S11 / np.arange(1, 5)[:, None]
SCENARIO = """
band = { start_hz = 3.455e9, stop_hz = 3.545e9, subcarriers = 3 }
array = { antennas = 2, side_m = 0.2, min_spacing_m = 0.04, coupling = { file = "pairs.csv" } }
users = [{ azimuth_deg = 0, elevation_deg = 90, distance_m = 3 }]
"""


def write_rows(folder, in_db=False):
    def cells(value):
        return (
            [20 * np.log10(abs(value)), np.angle(value, deg=True)]
            if in_db
            else [value.real, value.imag]
        )

    parts = ("dB", "deg") if in_db else ("re", "im")
    header = ["Y (mm)", "Z (mm)", "Frequency (GHz)", *(f"S{n}1 ({p})" for n in "12" for p in parts)]
    rows = [
        [*offset, hertz / 1e9, *cells(S11[row, column]), *cells(S21[row, column])]
        for column, hertz in enumerate(HERTZ)
        for row, offset in enumerate(OFFSETS_MM)
    ]
    (folder / "pairs.csv").write_text("\n".join(",".join(map(str, row)) for row in [header, *rows]))


def write_files(folder, both_ways=True):
    for row in range(4):
        values = np.array([S11[row], S21[row], S21[row] * both_ways, S11[row] * both_ways]).T.copy()
        data = np.column_stack([HERTZ, values.view(float)])
        np.savetxt(folder / f"{row}.s2p", data, header="Hz S RI R 50")
    index = "".join(f"{row}.s2p,{y},{z}\n" for row, (y, z) in enumerate(OFFSETS_MM))
    (folder / "pairs.csv").write_text("file,y_mm,z_mm\n" + index)


@pytest.mark.parametrize(
    ("write", "option"),
    [(write_rows, False), (write_rows, True), (write_files, True), (write_files, False)],
)
def test_each_form_gives_the_same_table_round_the_band(write, option, tmp_path):
    write(tmp_path, option)
    (tmp_path / "scenario.toml").write_text(SCENARIO)
    Scenario.load(tmp_path / "scenario.toml").save(tmp_path / "whole.toml")
    (tmp_path / "pairs.csv").unlink()
    scenario = Scenario.load(tmp_path / "whole.toml")
    table = scenario.array.coupling
    order = [OFFSETS_MM.index((round(1e3 * y), round(1e3 * z))) for y, z in table.offsets_m]
    np.testing.assert_allclose(table.frequencies_hz, HERTZ[45:56])
    np.testing.assert_allclose(s_parameters(table), [S11[order, 45:56], S21[order, 45:56]])
    assert scenario.format == 3


def test_a_study_reads_the_table_at_each_band_and_varies_fields_together(tmp_path):
    write_rows(tmp_path)
    (tmp_path / "scenario.toml").write_text(SCENARIO)
    (tmp_path / "study.toml").write_text(
        'scenario = "scenario.toml"\n'
        "together = [[{ band.stop_hz = 3.9e9, array.antennas = 3 }, { array.antennas = 4 }]]\n"
        'vary.array.coupling = [{ file = "pairs.csv" }]'
    )
    cases = [
        Scenario.from_dict(case.scenario) for case in Study.load(tmp_path / "study.toml").cases()
    ]
    found = [(case.array.count, case.array.coupling.frequencies_hz[-1]) for case in cases]
    assert found == [(3, pytest.approx(3.9e9)), (4, pytest.approx(3.55e9))]


@pytest.mark.parametrize(
    ("change", "named"),
    [
        (lambda lines: lines[:-1], "each frequency once"),
        (lambda lines: [lines[0].replace("S11", "S22"), *lines[1:]], "s11_re"),
        (lambda lines: [line.replace("90,0,", "0,0,") for line in lines], "an offset is 0"),
        (lambda lines: [lines[0].replace("dB", "re").replace("deg", "im"), *lines[1:]], "s11_re"),
    ],
)
def test_a_flawed_table_is_named(change, named, tmp_path):
    write_rows(tmp_path, in_db=True)
    path = tmp_path / "pairs.csv"
    path.write_text("\n".join(change(path.read_text().splitlines())))
    with pytest.raises(InputError, match=named):
        Coupling.from_csv(path)
