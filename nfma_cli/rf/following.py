"""The command that keeps a run's level while the user moves: follow."""

from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from nfma_cli.common import MEASURE, check_outputs, parse_numbers, print_json, warn
from nfma_cli.option_groups import with_option_groups
from nfma_cli.report.pictures import show_checks, show_placed
from nfma_cli.rf.running import Loop, leads_of
from nfma_core.errors import InputError, naming

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from nfma_calibration import Check, RunReport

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
    limits = {"interval_s": interval_s, "duration_s": 60 * minutes, "min_gain_db": min_gain_db}
    with loop.page("nfma follow", journal) as page:
        with loop.run(page, afterwards, journal) as (testbed, meter, report):
            link = meter.link if isinstance(meter, rf.SimulatedRadio) else meter
            if isinstance(link, rf.SimulatedInstrument):
                link.walk(step_m, every_s=walk_every_s)
            print(*leads_of(report), _TITLES, sep="\n", flush=True)
            at_first = [f"At the start: {line}" for line in page.verdict]
            page.rows, page.fraction = {"figures of": "the run at the start", **page.rows}, 0.0
            try:
                for now in rf.follow(
                    testbed, meter, report, max_moves=max_moves, path=journal, **limits
                ):
                    assert now.check
                    checks.append(now.check)
                    print(_row(now.check), flush=True)
                    warn(*(text for text in now.warnings if text not in report.warnings))
                    report, has_changed = now, now.check.action not in ("held", "waited")
                    if loop.output and has_changed:
                        report.layout.save(loop.output)
                    if page.path:
                        page.verdict = [_standing(now.check), _counts(checks, now), *at_first]
                        page.fraction = min(now.check.time_s / max(60 * minutes, 1), 1)
                        show_checks(page, checks)
                        if has_changed:
                            show_placed(page, report)
            except BaseException:
                warn(f"{journal} keeps the checks so far; the antennas may be off the last layout")
                raise
        if loop.as_json:
            figures = {"checks": [check.model_dump(mode="json") for check in checks]}
            last = {"layout": report.layout.to_dict(), "warnings": report.warnings}
            print_json({**figures, **last, "advice": testbed.advice, "simulated": report.simulated})
            return
        print(_counts(checks, report))
        print(f"wrote {journal}" + f" and {loop.output}" * bool(loop.output))


def _counts(checks: list["Check"], report: "RunReport") -> str:
    actions = Counter(check.action for check in checks)
    counts = ", ".join(f"{count} {action}" for action, count in actions.items())
    return f"{len(checks)} checks{' (simulated)' * report.simulated}: {counts}"


def _standing(check: "Check") -> str:
    text = f"At minute {check.time_s / 60:.1f} the worst level is {check.level_db:+.2f} dB"
    if check.standing_db is None:
        return f"{text}."
    return f"{text}. Antennas that were left standing would have {check.standing_db:+.2f} dB."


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
