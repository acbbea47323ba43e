import re

import numpy as np
import pytest

from nfma_core.errors import InputError
from nfma_core.scenario import Scenario
from nfma_core.study import Study


@pytest.fixture
def study_of(tmp_path):
    def load(text):
        base = Scenario.published()
        base.replace(users=base.users * 2).save(tmp_path / "base.toml")
        (tmp_path / "study.toml").write_text(f'scenario = "base.toml"\n{text}')
        return Study.load(tmp_path / "study.toml")

    return load


def test_cases_are_every_combination(study_of):
    study = study_of("""
        methods = ["auto", "pso"]
        seeds = [3, 4]
        [vary]
        array.antennas = [4, 9]
        "users[2].distance_m" = { start = 1, stop = 3, count = 3 }
        users.azimuth_deg = [5]
        band = [{ start_hz = 27e9, stop_hz = 28e9 }]
    """)
    cases = list(study.cases())
    assert len({repr(case) for case in cases}) == study.count == 24
    last = Scenario.from_dict(cases[-1].scenario)
    assert (cases[-1].method, cases[-1].seed, last.array.count) == ("pso", 4, 9)
    assert [(user.azimuth_deg, user.distance_m) for user in last.users] == [(5, 10), (5, 3)]
    assert (last.band.stop_hz, last.band.subcarriers) == (28e9, 257)


def test_whole_lists_can_vary_and_the_study_round_trips(study_of, tmp_path):
    study = study_of("vary.users = [[{azimuth_deg = 1, elevation_deg = 2, distance_m = 3}]]")
    study.save(tmp_path / "saved.toml")
    (case,) = Study.load(tmp_path / "saved.toml").cases()
    assert [user.distance_m for user in Scenario.from_dict(case.scenario).users] == [3]


@pytest.mark.parametrize(
    "values",
    [range(2, 5), np.arange(2, 5), list(np.arange(2, 5)), (n for n in (2, 3, 4)), {2, 3, 4}],
    ids=["range", "array", "NumPy numbers", "generator", "set"],
)
def test_any_collection_serves_as_a_list_and_can_be_saved(values, tmp_path):
    study = Study(scenario=Scenario.published(), vary={"array.antennas": values}, seeds=range(1))
    study.save(tmp_path / "study.toml")
    for same in (study, Study.load(tmp_path / "study.toml")):
        assert [case.scenario["array"]["antennas"] for case in same.cases()] == [2, 3, 4]


def test_sections_serve_as_tables():
    base = Scenario.published()
    band, user = base.band.replace(subcarriers=3), base.users[0].replace(distance_m=2)
    (case,) = Study(scenario=base, vary={"band": [band], "users": [[user]]}).cases()
    assert Scenario.from_dict(case.scenario) == base.replace(band=band, users=[user])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("vary.array.antenas = [1]", "vary.array.antenas: no such field; did you mean 'antennas'?"),
        ("vary.antennas = [1]", "did you mean 'array.antennas'?"),
        ("vary.users.3.distance_m = [1]", "has 2 such entries"),
        ("vary.array.antennas = 4", "give a list"),
        ("vary.array.side_m = {start = 1, stop = 2}", "count: missing"),
        ('vary = {"array.side_m" = [1], array = [{side_m = 2}]}', "varied twice"),
        ('methods = ["sdga"]', "methods[1]: should be 'auto', 'sgda'"),
        ("seeds = [0, 1]\nvary.array.side_m = {start = 1, stop = 2, count = 600000}", "limit"),
        ("format = 4", "newer"),
        ("effort = 0", "effort"),
        ("draws = 5", "draws: nothing in the scenario is random; add [fading]"),
        ("draws = 5\nvary.fading = {paths = [2], seed = [1]}", "both choose the draws"),
        (
            "draws = 2000\nvary.fading.paths = {start = 1, stop = 600, count = 600}",
            "1200000 cases are past the limit",
        ),
        ("vary.array.turn.pan = [1]", "did you mean 'pan_deg'?"),
        ("vary.array.side_m.y = [1]", "leave out .y"),
        ('vary.array.element.file = ["a.csv"]', "write array.element = [{ file"),
        ("vary.beams = [1]", "give a list of tables"),
        ("vary.room.bounce = [1]", "did you mean 'bounces'?"),
    ],
)
def test_a_bad_study_is_named(study_of, text, message):
    with pytest.raises(InputError, match=f"study.toml: .*{re.escape(message)}"):
        study_of(text)


def varied(study):
    return [Scenario.from_dict(case.scenario) for case in study.cases()]


def test_tables_inside_a_section_vary_whole_or_by_field(study_of, tmp_path, monkeypatch):
    rows = [f"{a},{e},{3 - abs(a) / 30}" for a in (-90, 0, 90) for e in (0, 90, 180)]
    (tmp_path / "patch.csv").write_text("\n".join(["azimuth_deg,elevation_deg,gain_db", *rows]))
    monkeypatch.chdir(tmp_path.parent)
    study = study_of("""
        [vary]
        array.element = [{ cosine_exponent = 2 }, { file = "patch.csv" }, {}]
        array.turn.pan_deg = [[-10, 10]]
    """)
    cosine, table, isotropic = (scenario.array for scenario in varied(study))
    assert (cosine.element.cosine_exponent, table.element.gain_db[1][1]) == (2, 3)
    assert (isotropic.element, isotropic.turn.pan_deg) == (None, (-10, 10))

    vary = {"array.element.cosine_exponent": [1, 3], "array": [{"turn": {"tilt_deg": [0, 5]}}]}
    arrays = [
        s.array for s in varied(Study(scenario=study.scenario.replace(array=cosine), vary=vary))
    ]
    assert [array.element.cosine_exponent for array in arrays] == [1, 3]
    assert (arrays[0].turn.pan_deg, arrays[0].turn.tilt_deg) == ((0, 0), (0, 5))


def test_one_path_or_all_of_them_can_vary():
    base = Scenario.published().replace(fading={"paths": 2}).with_paths()
    vary = {"users[1].paths[2].gain_db": [-7], "users.paths.phase_deg": [30]}
    (scenario,) = varied(Study(scenario=base, vary=vary))
    first, second = scenario.users[0].paths
    assert (first.gain_db, second.gain_db) == (base.users[0].paths[0].gain_db, -7)
    assert (first.phase_deg, second.phase_deg) == (30, 30)
