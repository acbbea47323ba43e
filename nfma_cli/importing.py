"""The command that makes a scenario from a ray tracer's paths."""

import re
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from nfma_cli.common import OPTIMISE, check_outputs, warn
from nfma_core.errors import InputError
from nfma_core.text import MAX_TEXT_BYTES, write_file

if TYPE_CHECKING:
    from nfma_core.users import User

app = typer.Typer()


@app.command("import", rich_help_panel=OPTIMISE)
def import_(
    folder: Annotated[Path, typer.Argument(metavar="FOLDER", help="A DeepMIMO v4 folder.")],
    scenario_file: Annotated[
        Path,
        typer.Option("--scenario", metavar="BASE", help="Gives the band, array and objective."),
    ],
    output: Annotated[Path, typer.Option("--output", "-o", help="The new scenario (TOML).")],
    transmitter: Annotated[
        int | None, typer.Option(help="Where the array stands: the files' tx000.")
    ] = None,
    receivers: Annotated[
        str | None,
        typer.Option(metavar="LIST", help="The users, such as 0,7,20-23 or 0-999/10; else all."),
    ] = None,
    tx_set: Annotated[int | None, typer.Option(help="The transmitter's set: t000.")] = None,
    rx_set: Annotated[int | None, typer.Option(help="The receivers' set: r000.")] = None,
    pan_deg: Annotated[float, typer.Option(help="The array faces so far from +x towards +y.")] = 0,
    tilt_deg: Annotated[float, typer.Option(help="It faces so far up.")] = 0,
    roll_deg: Annotated[float, typer.Option(help="Its y axis is turned so far towards z.")] = 0,
    reference_m: Annotated[
        float | None,
        typer.Option(help="0 dB is the free wave from this far; else from the first user."),
    ] = None,
    uplink: Annotated[
        bool,
        typer.Option(
            "--uplink",
            help="The array receives; --transmitter is then its row.",
        ),
    ] = False,
    as_places: Annotated[
        bool,
        typer.Option("--as-places", help="The receivers are equally likely places of one user."),
    ] = False,
) -> None:
    """Make a scenario from the ray-traced paths in a DeepMIMO folder."""
    from nfma_core.documents import toml_text
    from nfma_core.scenario import Scenario
    from nfma_core.traces.converting import UNCHECKED
    from nfma_core.traces.deepmimo import from_deepmimo

    if output.suffix.lower() != ".toml":  # which also keeps the folder's own files safe
        raise InputError(f"{output}: the scenario's name must end in .toml")
    check_outputs([output], inputs=[scenario_file])
    base = Scenario.load(scenario_file)
    scenario = from_deepmimo(
        folder,
        base,
        transmitter=transmitter,
        receivers=None if receivers is None else _indices(receivers),
        tx_set=tx_set,
        rx_set=rx_set,
        pan_deg=pan_deg,
        tilt_deg=tilt_deg,
        roll_deg=roll_deg,
        reference_m=reference_m,
        uplink=uplink,
        as_places=as_places,
    )
    text = toml_text(scenario.to_dict())
    if len(text) > MAX_TEXT_BYTES:
        raise InputError(
            f"{output}: would take {len(text) / 1e6:.0f} MB, and files past "
            f"{MAX_TEXT_BYTES / 1e6:g} MB cannot be loaded; choose fewer with --receivers"
        )
    write_file(output, text)
    warn(UNCHECKED)
    for number, user in enumerate(scenario.users, 1):
        print(f"user {number}: {_summary(user)}")
    print(f"wrote {output}")


def _summary(user: "User") -> str:
    """One line, with each figure's range over the places."""

    def span(values: Iterable[float], form: str) -> str:
        ordered = sorted(values)
        return " to ".join(dict.fromkeys(format(ordered[end], form) for end in (0, -1)))

    places = user.places or (user,)
    gains = [[path.gain_db for path in place.paths or ()] for place in places]
    return (
        f"{len(places)} places; "
        * (len(places) > 1)
        + f"azimuth {span((at.azimuth_deg for at in places), '.1f')}, "
        f"elevation {span((at.elevation_deg for at in places), '.1f')} degrees, "
        f"{span((at.distance_m for at in places), '.2f')} m; {span(map(len, gains), 'd')} paths, "
        f"strongest {span(map(max, gains), 'z.1f')} dB"
        + (f"; wander_m {list(user.wander_m)}" if user.wander_m else "")
    )


def _indices(text: str) -> Iterator[int]:
    spans = []
    for part in re.split(r"[,;\s]+", text.strip("[], ")):
        found = re.fullmatch(r"(\d{1,12})(?:-(\d{1,12})(?:/([1-9]\d{0,11}))?)?", part)
        span = found and range(int(found[1]), int(found[2] or found[1]) + 1, int(found[3] or 1))
        if not span:
            raise InputError(
                f"--receivers: cannot read {part!r}; write a list such as 0,7,20-23, "
                "or 0-999/10 for every tenth"
            )
        spans.append(span)
    return chain.from_iterable(spans)
