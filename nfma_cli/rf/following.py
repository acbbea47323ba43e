"""The command that keeps a run's level while the user moves: follow."""

from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from nfma_cli.common import MEASURE, check_outputs, parse_numbers, print_json, warn
from nfma_cli.option_groups import with_option_groups
from nfma_cli.rf.running import Loop, print_leads
from nfma_core.errors import InputError, naming

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from nfma_calibration import Check

app = typer.Typer()

_TITLES = "minute  found dB  left dB  standing dB  sweeps  travel mm  action"


@app.command(rich_help_panel=MEASURE)
@with_option_groups
def follow(
    loop: Loop,
    journal: Annotated[
        Path, typer.Option(metavar="FILE", help="A new file, which gets each check.")
    ] = Path("follow.jsonl"),
    interval_s: Annotated[float, typer.Option(help="The pause before each check.")] = 30.0,
    minutes: Annotated[float, typer.Option(help="No check begins later than this.")] = 60.0,
    max_moves: Annotated[int, typer.Option(help="Stop after so many checks that moved.")] = 100,
    min_gain_db: Annotated[float, typer.Option(help="Do not move for less.")] = 0.2,
    walk_mm: Annotated[
        str | None, typer.Option(metavar="X,Y,Z", help="The step that a dry run's source takes.")
    ] = None,
    walk_every_s: Annotated[float, typer.Option(help="The time between its steps.")] = 300.0,
) -> None:
    """Run, then check the level at intervals, and place the antennas again when it has fallen."""
    import nfma_calibration as rf
    from nfma_calibration.instruments.simulated import checked_step
    from nfma_calibration.running.following import check_journal, check_limits

    check_limits(interval_s, 60 * minutes, max_moves, min_gain_db)
    check_outputs([journal], [])
    check_journal(journal)
    step_m = [mm / 1e3 for mm in parse_numbers(walk_mm or "0,0,0", "--walk-mm", "5,10,0")]
    if walk_mm and not loop.bench.connection.dry_run:
        raise InputError("--walk-mm moves the simulated source, so it needs --dry-run")
    checked_step(step_m, walk_every_s)
    afterwards = (
        f"\nFor {minutes:g} minutes it then moves unattended: to check the level, and up to "
        f"{max_moves} times to scan and place the antennas again. Ctrl-C stops it."
    )
    checks: list[Check] = []
    with loop.run(afterwards, journal) as (testbed, meter, report):
        link = meter.link if isinstance(meter, rf.SimulatedRadio) else meter
        if isinstance(link, rf.SimulatedInstrument):
            link.walk(step_m, every_s=walk_every_s)
        print_leads(report)
        print(_TITLES, flush=True)
        limits = {"interval_s": interval_s, "duration_s": 60 * minutes, "min_gain_db": min_gain_db}
        try:
            for now in rf.follow(
                testbed, meter, report, max_moves=max_moves, path=journal, **limits
            ):
                assert now.check
                checks.append(now.check)
                print(_row(now.check), flush=True)
                warn(*(text for text in now.warnings if text not in report.warnings))
                report = now
                if loop.output and now.check.action not in ("held", "waited"):
                    report.layout.save(loop.output)
        except BaseException:
            warn(f"{journal} keeps the checks so far; the antennas may be off the last layout")
            raise
    actions = dict(Counter(check.action for check in checks))
    if loop.as_json:
        figures = {"checks": [check.model_dump(mode="json") for check in checks]}
        last = {"layout": report.layout.to_dict(), "warnings": report.warnings}
        print_json({**figures, **last, "advice": testbed.advice, "simulated": report.simulated})
        return
    counts = ", ".join(f"{count} {action}" for action, count in actions.items())
    print(f"{len(checks)} checks{' (simulated)' * report.simulated}: {counts}")
    print(f"wrote {journal}" + f" and {loop.output}" * bool(loop.output))


def _row(check: "Check") -> str:
    standing = "" if check.standing_db is None else f"{check.standing_db:.2f}"
    return (
        f"{check.time_s / 60:6.1f}  {check.found_db:8.2f}  {check.level_db:7.2f}  {standing:>11}  "
        f"{check.sweeps:6}  {1e3 * check.travel_m:9.0f}  {check.action}"
        + ", on a new map"
        * check.mapped_afresh
    )


def journal_figure(file: Path, *, has_options: bool) -> "Figure | None":
    """For `nfma plot`. None if the file is no journal of follow."""
    from nfma_calibration import plot_checks
    from nfma_calibration.scans.checks import holds_checks, read_checks
    from nfma_core.figures import new_figure

    if not holds_checks(file):
        return None
    if has_options:
        raise InputError(f"{file}: a journal has one picture; leave out --kind and --scenario")
    header, checks, torn = read_checks(file)
    warn(*(f"{file}: line {number} is damaged and was passed over" for number in torn))
    figure, (ax,) = new_figure()
    figure.set_figwidth(1.5 * figure.get_figwidth())
    with naming(file):
        plot_checks(checks, ax=ax)
    figure.suptitle(
        f"from {header.started}" + " (simulated)" * header.simulated, fontsize=10, parse_math=False
    )
    return figure
