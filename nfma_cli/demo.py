"""The whole job once, in the paper's setting and on the simulator."""

from pathlib import Path
from typing import Annotated

import typer

from nfma_cli.common import START, print_rows, progress_bar
from nfma_cli.rf_loop import print_gains
from nfma_core.errors import InputError
from nfma_core.text import make_folder, read_text, write_file

app = typer.Typer()

_FILES = ("scenario.toml", "layout.json", "layout.gcode", "layout.png")


@app.command(rich_help_panel=START)
def demo(
    out: Annotated[Path, typer.Option("--out", help="Folder for the files.")] = Path("nfma-demo"),
) -> None:
    """Optimise the paper's setting, drive a simulated stage there, and close the loop."""
    from nfma_core.figures import new_figure, save_figure
    from nfma_core.scenario import starter_scenario_text

    _keep_users_files(out, starter_scenario_text())
    make_folder(out)

    import nfma_calibration
    import nfma_hardware
    import nfma_torch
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
    curves = {"movable (SGDA)": result.positions_m, **{f"fixed, {n}": a for n, a in fixed.items()}}
    plot_gain(scenario, curves, ax=right)
    (program,) = nfma_hardware.to_gcode(rig, positions).values()
    write_file(out / "layout.gcode", program)
    write_file(out / "scenario.toml", starter_scenario_text())
    result.save(out / "layout.json")
    save_figure(figure, out / "layout.png")

    print("Worst gain over 58.92 to 61.08 GHz with 16 antennas, as a fraction of full gain:")
    layouts = {
        "fixed, spread over the square": fixed["spread"],
        "fixed, compact": fixed["compact"],
        "movable, placed by SGDA": result.positions_m,
        "movable, read back from the simulated stage": result.positions_m.new_tensor(
            arrival.positions_m
        ),
    }
    print_rows({f"  {n}": f"{nfma_torch.evaluate(scenario, a):.4f}" for n, a in layouts.items()})
    print(f"wrote {', '.join(_FILES)} in {out}")

    # The loop is not told where the user is, and its stage, cables and instrument are imperfect.
    instrument = nfma_calibration.SimulatedInstrument.imperfect(rig, scenario.users[0])
    with nfma_hardware.connect(instrument.stages.rig) as testbed, progress_bar("loop") as progress:
        report = nfma_calibration.run(testbed, instrument, progress=progress)
    print()
    print_gains(report)


def _keep_users_files(out: Path, scenario_text: str) -> None:
    """The demo replaces only what an earlier demo wrote."""
    present = [name for name in _FILES if (out / name).exists()]
    if present and (len(present) < len(_FILES) or read_text(out / _FILES[0]) != scenario_text):
        raise InputError(f"{out / present[0]}: would be overwritten; give another --out")
