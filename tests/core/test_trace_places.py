"""Receivers imported as the places of one user, and the base scenario's wander."""

import warnings
from pathlib import Path

import numpy as np
import pytest

from nfma_core.errors import InputError, NfmaWarning
from nfma_core.scenario import Scenario
from nfma_core.traces.converting import UNCHECKED
from nfma_core.traces.deepmimo import from_deepmimo
from nfma_core.traces.sionna import from_sionna
from path_support import point
from trace_support import (
    BASE,
    ENDS,
    FLIP,
    RAYS,
    START,
    changed,
    ray,
    rays_up,
    traced,
    uplink_folder,
    write_folder,
)

pytestmark = pytest.mark.filterwarnings("error::nfma_core.errors.NfmaWarning")

COMMAND = ["import", "lab", "--scenario", "base.toml", "-o", "room.toml"]
NEAR, FAR = (0.1, 0.1, 0), (0.5, 0.2, 0)


@pytest.fixture(params=["sionna", "deepmimo"])
def imported(request, tmp_path):
    if request.param == "sionna":
        return lambda base=BASE, **options: from_sionna(traced(), base, **options)
    return lambda base=BASE, **options: from_deepmimo(write_folder(tmp_path), base, **options)


def wandering(*wanders):
    return BASE.replace(users=[BASE.users[0].replace(wander_m=wander) for wander in wanders])


def in_a_row(count):
    """Rays to receivers from 2 to 20 m ahead of the array, and where those are."""
    ends = START + np.outer(np.linspace(2, 20, count), [1, 0, 0])
    return [[ray(end, 1)] for end in ends], ends.T


def test_places_share_one_scale_of_level(imported):
    scenario = imported(as_places=True, receivers=[0, 1])
    (user,) = scenario.users
    assert (user.paths, scenario.warnings) == (None, (UNCHECKED,))
    assert np.array(list(map(point, user.places))) == pytest.approx(ENDS[:2] - START, abs=1e-5)
    assert point(user) == pytest.approx(ENDS[0] - START, abs=1e-5)
    level = 0.5 * np.linalg.norm(ENDS[0] - START) / np.linalg.norm(ENDS[1] * FLIP - START)
    gains = [place.paths[0].gain_db for place in user.places]
    assert gains == pytest.approx([0, 20 * np.log10(level)], abs=1e-3)


@pytest.mark.parametrize("receivers", [None, range(3)])
def test_a_place_without_paths_stays_among_the_warnings(receivers, imported):
    with pytest.warns(NfmaWarning, match="no paths.*: 2; .* over 2 of the 3 places") as caught:
        scenario = imported(as_places=True, receivers=receivers)
    assert scenario.warnings == (str(caught[0].message), UNCHECKED)
    assert len(scenario.users[0].places) == 2


def test_places_have_their_own_limit_and_one_must_have_paths(imported):
    with pytest.raises(InputError, match=r"from 1 to 10000 receivers$"):
        imported(as_places=True, receivers=range(10**12))
    with pytest.raises(InputError, match=r"no paths.*: 2; choose others"):
        imported(as_places=True, receivers=2)


def test_more_places_than_users_are_taken():
    rays, ends = in_a_row(257)
    paths = changed(traced(rays), targets=ends)
    assert len(from_sionna(paths, BASE, as_places=True).users[0].places) == 257
    with pytest.raises(InputError, match=r"choose up to 256 .*--as-places .* takes 10000"):
        from_sionna(paths, BASE)


def test_an_uplinks_transmitters_become_places(tmp_path):
    uplink_folder(tmp_path, [rays_up(user) for user in ENDS[:2]])
    warnings.filterwarnings("ignore", "DeepMIMO numbers")
    options = {"uplink": True, "transmitter": 1, "as_places": True}
    (user,) = from_deepmimo(tmp_path, BASE, **options).users
    assert np.array(list(map(point, user.places))) == pytest.approx(ENDS[:2] - START, abs=1e-5)
    with pytest.raises(InputError, match="from 1 to 10000 receivers"):
        from_deepmimo(tmp_path, BASE, receivers=[], **options)


@pytest.mark.parametrize(
    ("given", "as_places", "carried"),
    [
        ([NEAR], False, [NEAR, NEAR]),
        ([NEAR] * 3, False, [NEAR, NEAR]),
        ([None, FAR], False, [None, FAR]),
        ([NEAR], True, [NEAR]),
    ],
)
def test_a_wander_carries_over(given, as_places, carried, imported):
    scenario = imported(wandering(*given), receivers=[1, 0], as_places=as_places)
    assert [user.wander_m for user in scenario.users] == carried


@pytest.mark.parametrize(
    "options", [{"receivers": 0}, {"receivers": [0, 1], "as_places": True}, {}], ids=str
)
def test_a_wander_that_fits_no_user_for_sure_is_told(options, imported):
    warnings.filterwarnings("ignore", "receivers that have no paths")
    with pytest.warns(NfmaWarning, match="wander_m is not carried over.* 2 users differ"):
        scenario = imported(wandering(NEAR, FAR), **options)
    assert not any(user.wander_m for user in scenario.users)


def test_the_command_sums_up_many_places_in_a_line(nfma):
    wandering(NEAR).save("base.toml")
    rays, ends = in_a_row(301)
    write_folder("lab", rays, targets=ends)
    assert nfma(*COMMAND, "--as-places").out == (
        "user 1: 301 places; azimuth 0.0, elevation 90.0 degrees, 2.00 to 20.00 m; 1 paths, "
        "strongest -20.0 to 0.0 dB; wander_m [0.1, 0.1, 0.0]\nwrote room.toml\n"
    )
    nfma(*COMMAND, "--as-places", "--receivers", "0-300/100")
    places = Scenario.load("room.toml").users[0].places
    assert [place.distance_m for place in places] == pytest.approx([2, 8, 14, 20])
    assert "cannot read '0-9/0'" in nfma(*COMMAND, "--receivers", "0-9/0").err


def test_a_scenario_too_large_to_load_is_not_written(nfma, monkeypatch):
    BASE.save("base.toml")
    write_folder("lab", RAYS[:2])
    monkeypatch.setattr("nfma_cli.importing.MAX_TEXT_BYTES", 500)
    assert "cannot be loaded; choose fewer" in nfma(*COMMAND, "--as-places").err
    assert not Path("room.toml").exists()


def test_a_users_array_carries_over_but_not_to_places(imported):
    own = {"antennas": 1, "side_m": 0.1, "min_spacing_m": 0.01}
    base = BASE.replace(users=[BASE.users[0].replace(array=own)])
    assert [user.array for user in imported(base, receivers=[1, 0]).users] == [
        base.users[0].array
    ] * 2
    with pytest.raises(
        InputError, match=r"array cannot be combined with places|with places cannot have an array"
    ):
        imported(base, receivers=[1, 0], as_places=True)
