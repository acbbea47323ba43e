"""The whole job once: the paper's setting, a room, and the loop in it on the simulator."""

import tomllib
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

from nfma_cli.common import START, print_rows, progress_bar, warn
from nfma_cli.rf.loop import print_gains
from nfma_cli.scores import RIVALS
from nfma_core.errors import InputError
from nfma_core.text import make_folder, read_text, write_file

app = typer.Typer()

_PAPER_FILES = ("scenario.toml", "layout.json", "layout.gcode", "layout.png")
_ROOM_FILES = ("room.toml", "room.json", "room.png")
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


@app.command(rich_help_panel=START)
def demo(
    out: Annotated[Path, typer.Option("--out", help="Folder for the files.")] = Path("nfma-demo"),
) -> None:
    """Optimise the paper's setting and a room, drive a simulated stage, and close the loop."""
    from nfma_core.scenario import starter_scenario_text

    _keep_users_files(out, _PAPER_FILES, starter_scenario_text())
    _keep_users_files(out, _ROOM_FILES, _ROOM)
    make_folder(out)
    _paper(out, starter_scenario_text())
    print()
    _room(out)
    print()
    _loop()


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

    fixed = nfma_torch.fixed_arrays(scenario)
    figure, (left, right) = new_figure(columns=2)
    plot_layout(scenario, positions, ax=left)
    curves = {"movable (SGDA)": result.positions_m, **{RIVALS[n]: a for n, a in fixed.items()}}
    plot_gain(scenario, curves, ax=right)
    (program,) = nfma_hardware.to_gcode(rig, positions).values()
    write_file(out / "layout.gcode", program)
    write_file(out / "scenario.toml", scenario_text)
    result.save(out / "layout.json")
    save_figure(figure, out / "layout.png")

    print("In empty space, the worst gain of 16 antennas over 58.92 to 61.08 GHz (1 is full gain):")
    layouts = {
        "fixed, spread over the square": fixed["spread"],
        "fixed, compact": fixed["compact"],
        "movable, placed by SGDA": result.positions_m,
        "movable, read back from the simulated stage": result.positions_m.new_tensor(
            arrival.positions_m
        ),
    }
    print_rows({f"  {n}": f"{nfma_torch.evaluate(scenario, a):.4f}" for n, a in layouts.items()})
    print(f"wrote {', '.join(_PAPER_FILES)} in {out}")


def _room(out: Path) -> None:
    import nfma_torch
    from nfma_core.figures import new_figure, save_figure
    from nfma_torch.plots import plot_field, plot_gain

    scenario = nfma_torch.Scenario.from_dict(tomllib.loads(_ROOM))
    with progress_bar("room") as progress:
        result = nfma_torch.optimize(scenario, progress=progress)
    baselines = nfma_torch.baselines(scenario)
    layouts = {"movable": result} | {RIVALS[name]: baseline for name, baseline in baselines.items()}
    figure, (left, right) = new_figure(columns=2)
    plot_field(scenario, result, ax=left)
    plot_gain(scenario, layouts, ax=right)
    write_file(out / "room.toml", _ROOM)
    result.save(out / "room.json")
    save_figure(figure, out / "room.png")

    print("In a room, the worst gain of 8 antennas over 27.8 to 28.2 GHz, with their best phases:")
    ranked = sorted(layouts.items(), key=lambda item: item[1].objective)
    print_rows({f"  {name}": f"{layout.objective:.4f}" for name, layout in ranked})
    print(f"wrote {', '.join(_ROOM_FILES)} in {out}")


def _loop() -> None:
    import nfma_calibration
    import nfma_hardware

    room = nfma_calibration.Scenario.from_dict(tomllib.loads(_ROOM))
    # The loop is not told of the room, and its stage, cables and instrument are imperfect.
    rig = nfma_hardware.example_rig("xy-stage")
    instrument = nfma_calibration.SimulatedInstrument.imperfect(rig, room)
    with nfma_hardware.connect(instrument.stages.rig) as testbed, progress_bar("loop") as progress:
        report = nfma_calibration.run(testbed, instrument, antennas=8, progress=progress)
    print(f"In the same room, knowing only its own {report.sweeps} sweeps:")
    warn(*report.warnings)
    print_gains(report)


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
