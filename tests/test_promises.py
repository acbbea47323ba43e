"""Programs and files made with a release keep working: see CONTRIBUTING.md."""

import dataclasses
import importlib
import inspect
import json
import re
import shutil
import subprocess
import sys
import tomllib
import warnings
from pathlib import Path
from typing import get_args

import numpy as np
import pytest
import typer

import nfma_calibration as rf
import nfma_hardware as hw
import nfma_torch as nt
from nfma_cli.main import build_app
from nfma_core.methods import Method

HERE = Path(__file__).parent
STORED = HERE / "stored"
MODULES = ("nfma_torch", "nfma_torch.plots", "nfma_hardware", "nfma_calibration")


def call_lines(name, function):
    """A line for each parameter, so that adding an optional one changes no other line."""
    yield name
    parameters = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    for place, parameter in enumerate(parameters):
        kind = "keyword" if parameter.kind is parameter.KEYWORD_ONLY else place
        needed = " required" * (parameter.default is parameter.empty)
        yield f"{name}({kind}: {parameter.name}{needed})"


def class_lines(name, cls):
    yield name
    fields = getattr(cls, "model_fields", None)
    if dataclasses.is_dataclass(cls):
        fields = [field.name for field in dataclasses.fields(cls)]
    yield from (f"{name}.{field}" for field in fields or () if not field.startswith("_"))
    for base in cls.__mro__:
        for member, value in vars(base).items() if base.__module__.startswith("nfma_") else ():
            # A Testbed comes from `connect`, and records from the functions that return them.
            built = member == "__init__" and not fields and cls not in (hw.Testbed, hw.Stage)
            if member.startswith(("_", "model_")) and not built:
                continue
            if inspect.isroutine(value) and hasattr(getattr(cls, member), "__code__"):
                yield from call_lines(f"{name}.{member}", getattr(cls, member))
            elif hasattr(value, "__get__"):
                yield f"{name}.{member}"


def public_surface():
    seen = set()
    for module in map(importlib.import_module, MODULES):
        for short in module.__all__:
            name, value = f"{module.__name__}.{short}", getattr(module, short)
            if id(value) in seen or not callable(value):
                yield name
            else:
                yield from (class_lines if inspect.isclass(value) else call_lines)(name, value)
            seen.add(id(value))
    for name, command in typer.main.get_command(build_app()).commands.items():
        yield f"nfma {name}"
        for place, parameter in enumerate(command.params):
            flags = [flag for flag in parameter.opts if flag[0] == "-"] or [f"argument {place}"]
            yield from (f"nfma {name} {flag}{' required' * parameter.required}" for flag in flags)


def test_the_public_surface_is_the_pinned_one():
    pinned, found = (
        set((HERE / "public_surface.txt").read_text().splitlines()),
        set(public_surface()),
    )
    assert sorted(pinned - found) == [], "released names are gone or changed"
    assert sorted(found - pinned) == [], "add the new names to tests/public_surface.txt"


def test_the_command_offers_every_method(nfma):
    assert "|".join(get_args(Method)) in nfma("optimize", "--help").out


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("scenario-1.toml", nt.Scenario),
        ("scenario-2-turn.toml", nt.Scenario),
        ("scenario-3-transmit.toml", nt.Scenario),
        ("scenario-3-moving.toml", nt.Scenario),
        ("scenario-3-remainder.toml", nt.Scenario),
        ("scenario-3-coupling.toml", nt.Scenario),
        ("layout-1.json", nt.Layout),
        ("layout-3-both-ends.json", nt.Layout),
        ("study-3-together.toml", nt.Study),
        ("layout-2.json", nt.Layout),
        ("layout-3-delays.json", nt.Layout),
        ("layout-3-places.json", nt.Layout),
        ("study-1.toml", nt.Study),
        ("study-3-effort.toml", nt.Study),
        ("rig-1.toml", hw.Rig),
        ("plan-1.json", hw.Plan),
        ("calibration-1.toml", rf.Calibration),
        ("calibration-2.toml", rf.Calibration),
    ],
)
def test_stored_files_open_whole_and_newer_ones_are_refused(name, kind, tmp_path):
    text = (STORED / name).read_text()
    kind.load(STORED / name).save(tmp_path / name)
    parse = json.loads if name.endswith("json") else tomllib.loads
    assert parse((tmp_path / name).read_text()).items() >= parse(text).items()
    (tmp_path / name).write_text(re.sub(r'(format = |"format": )\d', r"\g<1>99", text))
    with pytest.raises(nt.InputError, match="format 99 is newer"):
        kind.load(tmp_path / name)


def test_stored_files_keep_their_meaning(tmp_path):
    layout = nt.Layout.load(STORED / "layout-1.json")
    assert nt.evaluate(layout.scenario, layout.positions_m) == pytest.approx(layout.objective)
    np.testing.assert_allclose(
        nt.phase_shifts_deg(layout.scenario, layout.positions_m), layout.phase_shifts_deg, atol=1e-6
    )
    assert (
        rf.Calibration.load(STORED / "calibration-1.toml").rig_fingerprint
        == hw.Rig.load(STORED / "rig-1.toml").fingerprint
    )
    source = rf.locate(rf.Scan.load(STORED / "scan-1.jsonl"))  # it stood at 20, 70 degrees
    assert (source.azimuth_deg, source.elevation_deg) == pytest.approx((20, 70), abs=0.5)

    shutil.copy(STORED / "sweep-1.jsonl", tmp_path)
    solved = []
    with pytest.warns(nt.NfmaWarning, match="2 results are from nfma-torch 0.1.0"):
        rows = nt.sweep(
            nt.Study.load(STORED / "study-1.toml"), tmp_path / "sweep-1.csv", progress=solved.append
        )
    assert ([row["version"] for row in rows], solved) == (["0.1.0"] * 2, [])


def test_a_stored_journal_names_its_version_and_a_stored_layout_keeps_its_delays(tmp_path):
    shutil.copy(STORED / "sweep-2.jsonl", tmp_path)
    solved = []
    with warnings.catch_warnings(action="ignore", category=nt.NfmaWarning):
        study = nt.Study.load(STORED / "study-1.toml")
        rows = nt.sweep(study, tmp_path / "sweep-2.csv", progress=solved.append)
    assert ([row.get("version", nt.__version__) for row in rows], solved) == (["0.3.0"] * 2, [])
    layout = nt.Layout.load(STORED / "layout-3-delays.json")
    assert nt.evaluate(layout.scenario, layout) == pytest.approx(layout.objective)


def test_stored_users_who_move_keep_their_meaning():
    layout = nt.Layout.load(STORED / "layout-3-places.json")
    assert nt.evaluate(layout.scenario, layout) == pytest.approx(layout.objective)
    stored = nt.Scenario.load(STORED / "scenario-3-moving.toml")
    many = stored.replace(objective=stored.objective.replace(draws=4096))
    assert nt.evaluate(many, [[0, 0], [0.1, 0.1]]) == pytest.approx(3.79, 0.02)
    first = stored.users[0]
    faded = stored.replace(
        users=[first.replace(paths=None)], fading={"paths": 2, "rice_factor": 1, "seed": 7}
    )
    assert faded.with_paths().users[0] == first


def test_stored_links_with_both_ends_and_coupling_keep_their_meaning():
    layout = nt.Layout.load(STORED / "layout-3-both-ends.json")
    for stored in (layout, nt.Layout.load(STORED / "layout-3-both-ends.csv")):
        assert nt.evaluate(layout.scenario, stored) == pytest.approx(layout.objective)
    coupled = nt.Scenario.load(STORED / "scenario-3-coupling.toml")
    assert nt.evaluate(coupled, [[0, 0], [0.04, 0.03]]) == pytest.approx(0.4916, abs=1e-4)


def test_a_stored_radio_scan_and_waveform_keep_their_meaning():
    scan = rf.Scan.load(STORED / "scan-2.jsonl")
    assert (scan.repeats, len(scan), len(scan.frequencies_hz)) == ("all but one phase", 12, 7)
    waveform = rf.Waveform.load(STORED / "waveform-1.sigmf-meta")
    assert (waveform.sample_rate_hz, waveform.centre_hz) == (20e6, 2449921875)
    stored = np.fromfile(STORED / "waveform-1.sigmf-data", "<c8")
    np.testing.assert_allclose(waveform.samples, stored, atol=1e-6)


def test_every_package_and_the_command_give_one_version(nfma):
    assert nfma("--version").out.split() == ["nfma-torch", nt.__version__]
    assert nt.__version__ == hw.__version__ == rf.__version__ != "0.1.0"


def test_a_stored_layout_with_paths_a_pattern_and_a_turn_keeps_its_meaning():
    layout = nt.Layout.load(STORED / "layout-2.json")
    placed = layout.scenario, layout.positions_m, layout.phase_shifts_deg
    assert nt.evaluate(*placed, turn_deg=layout.turn_deg) == pytest.approx(layout.objective)


def test_starting_a_command_loads_nothing_heavy():
    code = "import sys, nfma_cli.main; print({'torch', 'cvxpy', 'numpy'} & set(sys.modules))"
    assert (
        subprocess.check_output([sys.executable, "-c", code], text=True, timeout=60).strip()
        == "set()"
    )


def test_the_library_does_not_load_torchs_compiler():
    code = "import sys, nfma_torch; sys.exit('torch._dynamo' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], timeout=60).returncode == 0
