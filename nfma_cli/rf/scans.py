"""Commands that work on scans alone: locate, calibrate, select and export."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from nfma_cli.common import (
    MEASURE,
    JsonOption,
    SeedOption,
    check_outputs,
    print_json,
    print_rows,
    warn,
)
from nfma_cli.rf.options import (
    BackgroundOption,
    ConjugateOption,
    ScanArgument,
    load_scan,
    location_data,
    location_rows,
    parse_source,
)
from nfma_cli.rig.options import RIG_HELP, CalibrationOption, load_calibration, load_rig
from nfma_core.errors import InputError, naming

if TYPE_CHECKING:
    from nfma_calibration import Calibration

app = typer.Typer()

_SIMULATED = "These figures come from a simulated scan."


@app.command(rich_help_panel=MEASURE)
def locate(
    scan_file: ScanArgument,
    calibration_file: CalibrationOption = None,
    background: BackgroundOption = None,
    conjugate: ConjugateOption = False,
    as_json: JsonOption = False,
) -> None:
    """Find the source of a scan: azimuth, elevation and distance, with uncertainties."""
    import nfma_calibration

    calibration = load_calibration(calibration_file)
    scan = load_scan(scan_file, background, conjugate)
    with naming(scan_file):
        location = nfma_calibration.locate(scan, calibration=calibration)
    warn(*location.warnings)
    if as_json:
        print_json({**location_data(location), "simulated": scan.simulated, "notes": scan.notes})
        return
    print_rows({**location_rows(location), "SNR": f"{location.snr_db:.1f} dB"})
    if scan.simulated:
        print(_SIMULATED)


@app.command(rich_help_panel=MEASURE)
def calibrate(
    scan_files: Annotated[
        list[Path] | None,
        typer.Argument(metavar="[SCAN]...", help="Scans, each with the source at another place."),
    ] = None,
    output: Annotated[Path, typer.Option("--output", "-o", help="Calibration file (TOML).")] = Path(
        "calibration.toml"
    ),
    rig_file: Annotated[
        Path | None,
        typer.Option("--rig", metavar="RIG", help=f"{RIG_HELP} Default: the first scan's."),
    ] = None,
    sources: Annotated[
        list[str] | None,
        typer.Option(
            "--source",
            metavar="AZ_DEG,EL_DEG,M",
            help="Where the source was, or 'unknown'; once for each scan, or not at all.",
        ),
    ] = None,
    source_error_mm: Annotated[
        float, typer.Option(help="Standard uncertainty of each --source.")
    ] = 5.0,
    gauge: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Gauge readings (CSV).")
    ] = None,
    background: BackgroundOption = None,
    conjugate: ConjugateOption = False,
    as_json: JsonOption = False,
) -> None:
    """Fit each antenna's delay, phase and gain, and each stage's errors."""
    import nfma_calibration

    check_outputs([output], [*(scan_files or ()), rig_file, gauge, background])
    places = [None if text == "unknown" else parse_source(text) for text in sources or ()]
    scans = [load_scan(path, background, conjugate) for path in scan_files or ()]
    rig = load_rig(rig_file) if rig_file else next((s.rig for s in scans if s.rig), None)
    if rig is None:
        raise InputError("give scans of `nfma scan`, or --rig with other scans or --gauge")
    calibration = nfma_calibration.calibrate(
        rig, scans, sources=places or None, source_error_m=source_error_mm / 1e3, gauge=gauge
    )
    calibration.save(output)
    warn(*calibration.warnings)
    if as_json:
        print_json(calibration.to_dict())
        return
    _print_calibration(calibration)
    print(f"wrote {output}")


@app.command(rich_help_panel=MEASURE)
def select(
    scan_file: ScanArgument,
    antennas: Annotated[int, typer.Option(min=1, help="How many sites to choose.")],
    min_spacing_mm: Annotated[float, typer.Option(min=0, help="The least distance between two.")],
    phase_only: Annotated[bool, typer.Option("--phase-only", help="Ignore amplitudes.")] = False,
    choose_phases: Annotated[
        bool, typer.Option("--choose-phases", help="Choose the phase shifts with the sites.")
    ] = False,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="Layout file: JSON, or a .csv table.")
    ] = None,
    seed: SeedOption = 0,
    background: BackgroundOption = None,
    conjugate: ConjugateOption = False,
    as_json: JsonOption = False,
) -> None:
    """Choose the best sites of a scan from the measurements alone, reflections included."""
    import nfma_calibration
    from nfma_calibration.fitting.habit_checks import on_live_tones
    from nfma_calibration.running.report import NO_COUPLING
    from nfma_calibration.scans.value import band_text

    check_outputs([output], [scan_file, background])
    scan = load_scan(scan_file, background, conjugate)
    with naming(scan_file):
        chosen = nfma_calibration.select(
            scan,
            antennas,
            min_spacing_m=min_spacing_mm / 1e3,
            phase_only=phase_only,
            seed=seed,
            choose_phases=choose_phases,
        )
    warn(*chosen.warnings)
    if output:
        chosen.save(output)
    if as_json:
        print_json(chosen.to_dict())
        return
    meaning = "phases only" if phase_only else "against sites of the scan's RMS amplitude"
    held_out = "needs at least 3 frequencies"
    if chosen.held_out_objective is not None:
        held_out = (
            f"{chosen.held_out_objective:.4f} on the frequencies left out of a trial choice, "
            f"which scored {chosen.trial_objective:.4f} on its own"
        )
    objective = f"{chosen.objective:.4f} (worst gain as a fraction of M, {meaning})"
    band = f"{band_text(on_live_tones(scan).frequencies_hz)}; nothing is known between them"
    rows = {"objective": objective, "held out": held_out, "holds at": band}
    if chosen.phase_shifts_deg is None:
        rows["method"] = f"{chosen.method}; no phase shifts"
    if antennas > 1 and len(set(scan.antennas)) == 1:
        rows["note"] = NO_COUPLING
    print_rows(rows)
    if scan.simulated:
        print(_SIMULATED)
    print(f"wrote {output}" if output else "not saved; add -o layout.json to keep it")


@app.command(rich_help_panel=MEASURE)
def export(
    scan_file: ScanArgument,
    output: Annotated[Path | None, typer.Option("--output", "-o", help="CSV file.")] = None,
    out: Annotated[
        Path | None, typer.Option("--out", help="Folder for Touchstone files and their index.")
    ] = None,
    keep_drift: Annotated[
        bool, typer.Option("--keep-drift", help="Write the traces as they were measured.")
    ] = False,
    background: BackgroundOption = None,
    conjugate: ConjugateOption = False,
) -> None:
    """Write a scan as a CSV table, as Touchstone files, or both."""
    from nfma_calibration.fitting.habit_checks import on_live_tones
    from nfma_calibration.fitting.scan_checks import scan_warnings

    if not (output or out):
        raise InputError("give -o FILE.csv for a table, or --out FOLDER for Touchstone files")
    if output and output.suffix.lower() != ".csv":
        raise InputError(f"{output}: the name must end in .csv; for Touchstone give --out FOLDER")
    scan = on_live_tones(load_scan(scan_file, background, conjugate, remove_drift=not keep_drift))
    warn(*scan_warnings(scan))
    if output:
        scan.to_csv(output)
        print(f"wrote {output}")
    if out:
        scan.to_touchstone(out)
        print(f"wrote {len(scan)} Touchstone files and index.csv in {out}")


def _print_calibration(calibration: "Calibration") -> None:
    from nfma_core.scenario import LIGHT_SPEED

    print(
        "antenna  delay ps  phase deg  gain dB  offset x, y, z mm     "
        "scale y, z %   skew y, z mrad  backlash y, z mm"
    )
    for number, one in enumerate(calibration.antennas, 1):
        groups = (one.offset_m, 1e3), (one.scale, 100), (one.skew, 1e3), (one.backlash_m, 1e3)
        stage = "  ".join(" ".join(f"{v * unit:6.3f}" for v in values) for values, unit in groups)
        own = f"{one.delay_s * 1e12:8.2f}  {one.phase_deg:9.1f}  {one.gain_db:7.2f}"
        print(f"{number:<7}  {own}  {stage}")
    units = {"delay_m": (1e3, "mm of delay"), "phase_deg": (1, "deg"), "gauge_m": (1e3, "mm")}
    left = [f"{v * units[n][0]:.2g} {units[n][1]}" for n, v in calibration.residuals.items()]
    print(f"RMS residuals: {', '.join(left)}")
    if reach := calibration.delay_range_s:
        print(
            f"The delays are unambiguous if no two differ by more than {reach * 1e12:.0f} ps "
            f"({reach * LIGHT_SPEED:.3g} m in air)."
        )
    if calibration.unresolved:
        print("The data leave these open, so that part of each stays nominal:")
        print("\n".join(f"  {text}" for text in calibration.unresolved))
    if calibration.simulated:
        print(_SIMULATED)
