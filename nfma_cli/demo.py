"""The whole job once: a room, the loop in it on the simulator, and the paper's setting."""

import tomllib
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

from nfma_cli.common import START, print_rows, progress_bar, warn
from nfma_cli.report.page import Page, reporting
from nfma_cli.report.pictures import showing_sweeps
from nfma_cli.rf.running import leads_of, show_run
from nfma_cli.scores import RIVALS
from nfma_core.errors import InputError
from nfma_core.text import make_folder, read_text, write_file

app = typer.Typer()

_PAPER_FILES = ("scenario.toml", "layout.json", "layout.gcode", "layout.png")
_ROOM_FILES = ("room.toml", "room.json", "room.png")
_LASTING_FILES = ("lasting.toml", "lasting.json")
_PAGE_TITLE = "The closed loop of nfma demo"
_RIVALS_S = 1800  # a hundred times what they take
_ROOM = """\
# Eight antennas at 28 GHz in an empty laboratory.
format = 2

[band]
start_hz = 27.8e9
stop_hz = 28.2e9
subcarriers = 65

[array]
antennas = 8
side_m = 0.3
min_spacing_m = 0.0054

[[users]]
azimuth_deg = 20
elevation_deg = 100
distance_m = 4.5

[room]
size_m = [7, 5, 2.9]
origin_m = [0.5, 2.1, 1.6]  # where the array stands; it faces +x
# The factor on the field at each wall: x = 0, which is behind the array, far x, y = 0, far y,
# the floor and the ceiling.
reflection = [0, -0.5, -0.5, -0.5, -0.5, -0.5]
"""
_WANDER = """\
wander_m = [0.01, 0.01, 0.01]  # how far the user may be off in x, y and z

[objective]
draws = 128  # a quarter of the default, for a quick demo

[room]"""
_LASTING = _ROOM.replace("format = 2", "format = 3").replace("\n[room]", _WANDER)


@app.command(rich_help_panel=START)
def demo(
    out: Annotated[Path, typer.Option("--out", help="Folder for the files.")] = Path("nfma-demo"),
) -> None:
    """Optimise a room and the paper's setting, and close the loop on a simulated stage."""
    from nfma_core.scenario import starter_scenario_text

    _keep_users_files(out, _PAPER_FILES, starter_scenario_text())
    _keep_users_files(out, _ROOM_FILES, _ROOM)
    _keep_users_files(out, _LASTING_FILES, _LASTING)
    if (report := out / "report.html").exists() and _PAGE_TITLE.encode() not in report.read_bytes():
        raise InputError(f"{report}: would be overwritten; give another --out")
    make_folder(out)
    known_gain = _room(out)
    print()
    with reporting(report, _PAGE_TITLE, [out / "room.toml"]) as page:
        _loop(known_gain, page)
        print()
        _paper(out, starter_scenario_text())  # while the page is drawn


def _paper(out: Path, scenario_text: str) -> None:
    import nfma_hardware
    import nfma_torch
    from nfma_core.figures import new_figure, save_figure
    from nfma_torch.plots import plot_gain, plot_layout

    scenario, rig = nfma_torch.Scenario.published(), nfma_hardware.example_rig("xy-stage")
    with progress_bar("sgda") as progress:
        result = nfma_torch.sgda(scenario, progress=progress)
    positions = result.positions_m.numpy()
    with nfma_hardware.connect(rig, dry_run=True) as testbed:
        testbed.home()
        arrival = testbed.move(positions)

    rivals = {RIVALS[name]: rival for name, rival in nfma_torch.baselines(scenario).items()}
    figure, (left, right) = new_figure(columns=2)
    plot_layout(scenario, positions, ax=left)
    plot_gain(scenario, {"movable (SGDA)": result} | rivals, ax=right)
    (program,) = nfma_hardware.to_gcode(rig, positions).values()
    write_file(out / "layout.gcode", program)
    write_file(out / "scenario.toml", scenario_text)
    result.save(out / "layout.json")
    save_figure(figure, out / "layout.png")

    print("In empty space, the worst gain of 16 antennas over 58.92 to 61.08 GHz (1 is full gain).")
    print("Each fixed array has its best phases or delays:")
    gains = {name: rival.objective for name, rival in rivals.items()} | {
        "movable, placed by SGDA": result.objective,
        "movable, read back from the simulated stage": float(
            nfma_torch.evaluate(scenario, arrival.positions_m)
        ),
    }
    print_rows({f"  {name}": f"{gain:.4f}" for name, gain in gains.items()})
    print(f"wrote {', '.join(_PAPER_FILES)} in {out}")


def _room(out: Path) -> float:
    import loky

    import nfma_torch
    from nfma_core.figures import new_figure, save_figure
    from nfma_torch.plots import plot_field, plot_gain, plot_lead

    still, moving = (
        nfma_torch.Scenario.from_dict(tomllib.loads(text)) for text in (_ROOM, _LASTING)
    )
    # The fixed arrays need no layout, so a second core works on them meanwhile.
    pool = loky.ProcessPoolExecutor(1)
    try:
        rivals = pool.map(nfma_torch.baselines, (still, moving), timeout=_RIVALS_S)
        with progress_bar("room") as progress:
            result = nfma_torch.optimize(still, progress=progress)
        with progress_bar("a user who moves") as progress:
            lasting = nfma_torch.optimize(moving, progress=progress)
        movable = {"movable, for one place": result, "movable, to last": lasting}
        figure, (left, middle, right) = new_figure(columns=3)
        plot_lead(moving, movable, ax=right)
        fixed, fixed_moving = rivals
    finally:
        pool.shutdown(kill_workers=True)
    plot_field(still, result, ax=left)
    plot_gain(still, {"movable": result} | {RIVALS[name]: fixed[name] for name in fixed}, ax=middle)
    write_file(out / "room.toml", _ROOM)
    result.save(out / "room.json")
    save_figure(figure, out / "room.png")
    write_file(out / "lasting.toml", _LASTING)
    lasting.save(out / "lasting.json")

    gains = {
        name: [float(nfma_torch.evaluate(scenario, layout)) for scenario in (still, moving)]
        for name, layout in movable.items()
    }
    gains |= {RIVALS[name]: [fixed[name].objective, fixed_moving[name].objective] for name in fixed}
    print("In a room, the worst gain of 8 antennas over 27.8 to 28.2 GHz, each with its best beam:")
    rows = {
        f"  {name}": f"{here:<12.4f}  {anywhere:.4f}" for name, (here, anywhere) in gains.items()
    }
    print_rows({"  the user": "stands still  is up to 1 cm off"} | rows)
    print(f"wrote {', '.join(_ROOM_FILES + _LASTING_FILES)} in {out}")
    return result.objective


def _loop(known_gain: float, page: Page) -> None:
    """The loop is not told of the room, and its stage, cables and instrument are imperfect."""
    import numpy as np

    import nfma_calibration as rf
    import nfma_hardware
    from nfma_calibration.running.report import worst_level

    room, stage = rf.Scenario.from_dict(tomllib.loads(_ROOM)), nfma_hardware.example_rig("xy-stage")
    table = stage.to_dict()
    for axis in (table["antennas"][0][name] for name in "yz"):  # the same reach as above
        axis["margin_mm"] += 1e3 * (stage.boxes_m.max() - np.max(room.array.reach_m))
    rig = nfma_hardware.Rig.from_dict(table)
    instrument = rf.SimulatedInstrument.imperfect(rig, room)
    with nfma_hardware.connect(instrument.stages.rig) as testbed, progress_bar("loop") as progress:
        page.simulated = True
        with showing_sweeps(page, instrument):
            report = rf.run(testbed, instrument, antennas=8, progress=page.beside(progress))
            show_run(page, report, rig, instrument)
        stops = testbed.visit(report.layout.positions_m, keep_order=True)
        traces = np.array([instrument.true_transmission() for _ in stops])
    # The same feed under a lone wave of 0 dB puts the true gain on the room's scale.
    far = room.users[0].replace(distance_m=1e4)
    feed = rf.SimulatedInstrument.imperfect(rig, far, instrument.frequencies_hz).true_transmission()
    gain = worst_level(traces / feed, np.radians(np.ravel(report.layout.phase_shifts_deg or ())))

    print(f"For the user who stands still there, knowing only its own {report.sweeps} sweeps:")
    warn(*report.warnings)
    print(*leads_of(report), sep="\n")
    print_rows({"  movable, placed by the closed loop (simulated)": f"{gain:.4f}"})
    print(f"That is {20 * np.log10(gain / known_gain):+z.1f} dB against knowing the room exactly.")


def _keep_users_files(out: Path, names: tuple[str, ...], scenario_text: str) -> None:
    """The demo replaces only what an earlier demo wrote. The first name is the scenario's."""
    present = [name for name in names if (out / name).exists()]
    with suppress(tomllib.TOMLDecodeError):
        # By its values, since the comments differ from one release to the next.
        if not present or (
            len(present) == len(names)
            and tomllib.loads(read_text(out / names[0])) == tomllib.loads(scenario_text)
        ):
            return
    raise InputError(f"{out / present[0]}: would be overwritten; give another --out")
