import numpy as np
import pytest
from matplotlib.figure import Figure

import nfma_torch as nt
from nfma_torch.plots import plot_beam, plot_field, plot_gain, plot_layout, plot_paths, plot_rate
from path_support import response, scenario_with
from solver_support import ARRAYS, C, scenario_of, square, worst_gain


@pytest.mark.parametrize("name", ["square", "rails", "cables", "single"])
def test_pictures_show_the_data_with_units(name):
    scenario = scenario_of(ARRAYS[name], users=[(30, 45, 10), (0, 90, 2)])
    layout = nt.Region.from_scenario(scenario).grid().numpy()
    axes = Figure().subplots(3)
    for draw, ax in zip((plot_layout, plot_gain, plot_beam), axes, strict=True):
        assert draw(scenario, layout, ax=ax) is ax
        assert ax.get_xlabel().endswith(")")
        assert ax.get_ylabel().endswith(")")
    np.testing.assert_allclose(axes[0].lines[-1].get_xydata(), layout * 1e3)
    assert axes[1].lines[0].get_ydata().min() == pytest.approx(worst_gain(scenario, layout))


def test_the_beam_of_a_line_array_squints_by_the_textbook_angle():
    scenario = scenario_of(square(64), users=[(40, 90, 1e6)])
    line = np.column_stack([np.arange(64) * C / 120e9, np.zeros(64)])
    ax = plot_beam(scenario, line, span_deg=6, ax=Figure().subplots())
    peaks = np.linspace(37, 43, 601)[ax.collections[0].get_array().argmax(1)]
    expected = np.arcsin(np.sin(np.radians(40)) * 60e9 / scenario.band.frequencies_hz)
    np.testing.assert_allclose(peaks, np.degrees(expected), atol=0.01)


def axes():
    return Figure().subplots()


def two_users(**sections):
    band = {"start_hz": 27.8e9, "stop_hz": 28.2e9, "subcarriers": 9}
    fading = {"paths": 3, "delay_spread_s": 2e-9}
    return scenario_with(
        [(20, 100, 3), (-40, 70, 5)], **{"band": band, "fading": fading} | sections
    )


@pytest.mark.parametrize("kind", ["sum-rate", "min-rate"])
def test_a_rate_is_drawn_as_zero_forcing_gives_it(kind):
    room = two_users(beams={"kind": "digital"}, objective={"kind": kind, "snr_db": 10})
    layout = nt.fixed_arrays(room)["spread"].numpy()
    channel = np.stack([response(room, layout, user) for user in range(2)], 1) / 2
    hermitian = channel.conj().swapaxes(1, 2)
    weights = hermitian @ np.linalg.inv(channel @ hermitian + 0.1 * np.eye(2))
    powers = np.abs(channel @ (weights / np.linalg.norm(weights, axis=1, keepdims=True))) ** 2
    own = powers.diagonal(axis1=1, axis2=2)
    rates = np.log2(1 + own / (powers.sum(2) - own + 0.1))
    expected = rates.sum(1) if kind == "sum-rate" else rates[:, rates.mean(0).argmin()]
    ax = plot_rate(room, layout, ax=axes())
    np.testing.assert_allclose(
        ax.lines[0].get_xydata().T, [room.band.frequencies_hz / 1e9, expected], rtol=1e-4
    )
    assert "bit/s/Hz" in ax.get_ylabel()
    with pytest.raises(nt.InputError, match="has no rate"):
        plot_rate(room.replace(objective={}), layout)


def test_each_curve_has_its_own_name_and_beams():
    room = two_users()
    rivals = nt.baselines(room)
    drawn = {
        line.get_label(): line.get_ydata().min()
        for line in plot_gain(room, rivals, ax=axes()).lines
    }
    assert drawn == pytest.approx({name: rival.objective for name, rival in rivals.items()})


def test_at_one_frequency_the_command_draws_the_objective_as_bars(nfma, monkeypatch):
    band = {"start_hz": 28e9, "stop_hz": 28e9, "subcarriers": 1}
    rate = {"kind": "sum-rate", "snr_db": 10}
    room, figures = two_users(band=band, beams={"kind": "digital"}, objective=rate), []
    result = nt.optimize(room, effort=0.02)
    result.save("layout.json")
    monkeypatch.setattr("nfma_core.figures.save_figure", lambda figure, _: figures.append(figure))
    assert nfma("plot", "layout.json", "-o", "layout.png").code == 0
    ax = figures[0].axes[1]
    names = [label.get_text() for label in ax.get_yticklabels()]
    bars = dict(zip(names, (bar.get_width() for bar in ax.patches), strict=True))
    assert bars["this layout"] == pytest.approx(result.objective)
    assert bars["fixed, spread"] == pytest.approx(
        nt.evaluate(room, nt.fixed_arrays(room)["spread"])
    )
    assert "sum rate" in ax.get_xlabel()


def test_at_one_frequency_a_beam_is_a_curve_with_its_nulls():
    band = {"start_hz": 60e9, "stop_hz": 60e9, "subcarriers": 1}
    scenario = scenario_of(square(4), users=[(0, 90, 1e6)]).replace(band=band)
    line = np.column_stack([np.arange(4) * C / 120e9, np.zeros(4)])
    angles, levels = plot_beam(scenario, line, span_deg=60, ax=axes()).lines[0].get_xydata().T
    factor = np.exp(1j * np.pi * np.outer(np.sin(np.radians(angles)), range(4))).mean(1)
    np.testing.assert_allclose(10 ** (levels / 20), np.abs(factor), atol=1e-6)


@pytest.mark.parametrize("over", ["azimuth", "elevation", "distance"])
def test_a_turned_arrays_beam_peaks_at_the_first_user(over):
    array = square(9, 0.3).replace(turn={"pan_deg": [-40, 40], "tilt_deg": [-20, 20]})
    scenario = scenario_of(array, users=[(30, 70, 1), (-10, 90, 4)])
    layout = nt.Layout(positions_m=nt.fixed_arrays(scenario)["spread"], turn_deg=(25, 10, 0))
    levels = plot_beam(scenario, layout, over=over, ax=axes()).collections[0].get_array()
    assert levels[16, 300] == pytest.approx(0, abs=1e-6)  # the centre of the band and of the sweep
    assert levels[16].min() < -3


def test_tuned_delays_show_in_the_beam():
    scenario = scenario_of(square(2), users=[(0, 90, 1e6)]).replace(beams={"kind": "delay"})
    layout = nt.Layout(
        positions_m=[[0, 0], [0.01, 0]], phase_shifts_deg=[[0, 0]], delays_s=[[0, 2e-10]]
    )
    levels = plot_beam(scenario, layout, ax=axes()).collections[0].get_array()[:, 300]
    expected = np.abs(np.cos(np.pi * 2e-10 * (scenario.band.frequencies_hz - 60e9)))
    np.testing.assert_allclose(10 ** (levels / 20), expected, atol=1e-6)


@pytest.mark.parametrize("user", [0, 1])
def test_the_field_and_the_paths_are_the_chosen_users(user):
    room = two_users(array={"antennas": 2, "side_m": 0.03, "min_spacing_m": 0.0054})
    mesh = plot_field(room, nt.fixed_arrays(room)["spread"], user=user, ax=axes()).collections[0]
    corners = mesh.get_coordinates()
    sites = (corners[1:, 1:] + corners[:-1, :-1])[::37, ::23].reshape(-1, 2) / 2e3
    field = response(room, np.asarray(sites), user)[4]
    levels = mesh.get_array()[::37, ::23].ravel()
    np.testing.assert_allclose(levels, 20 * np.log10(np.abs(field)), atol=0.01)

    ax, source = plot_paths(room, user=user, ax=axes()), room.with_paths().users[user]
    dots, paths = ax.collections[0], source.paths
    np.testing.assert_allclose(
        dots.get_offsets(), [(p.azimuth_deg, p.elevation_deg) for p in paths]
    )
    np.testing.assert_allclose(dots.get_array(), [path.delay_s * 1e9 for path in paths])
    assert dots.get_sizes().argmax() == np.argmax([path.gain_db for path in paths])
    assert ax.lines[0].get_xydata().tolist() == [[source.azimuth_deg, source.elevation_deg]]


def test_a_turned_array_sees_the_field_and_the_contours_of_its_own_plane():
    array = square(2, 0.03).replace(turn={"pan_deg": [0, 60]})

    def room(azimuth_deg):
        user = {"azimuth_deg": azimuth_deg, "elevation_deg": 90, "distance_m": 1}
        wave = user | {"delay_s": 0, "gain_db": 0, "phase_deg": 0}
        echo = wave | {"azimuth_deg": azimuth_deg + 25}
        return scenario_of(array).replace(users=[user | {"paths": [wave, echo]}])

    rooms = room(40), room(10)
    layouts = [nt.Layout(positions_m=[[0, 0], [0.01, 0]], turn_deg=(pan, 0, 0)) for pan in (30, 0)]
    turned, ahead = (
        (plot_field(*one, ax=axes()).collections[0].get_array(), plot_layout(*one, ax=axes()))
        for one in zip(rooms, layouts, strict=True)
    )
    np.testing.assert_allclose(10 ** (turned[0] / 20), 10 ** (ahead[0] / 20), atol=1e-6)
    np.testing.assert_allclose(turned[1].collections[0].levels, ahead[1].collections[0].levels)


def test_a_layout_shows_each_reach_and_the_first_users_equal_paths():
    scenario = scenario_of(ARRAYS["rails"], users=[(30, 90, 1e6), (0, 45, 1e6)])
    ax = plot_layout(scenario, nt.fixed_arrays(scenario)["compact"], ax=axes())
    contours, reach = ax.collections
    for level, line in zip(contours.levels, contours.get_paths(), strict=True):
        np.testing.assert_allclose(line.vertices[:, 0], -2 * level, atol=0.01)  # sin 30 = 1 / 2
    extents = [outline.get_extents().extents.tolist() for outline in reach.get_paths()]
    np.testing.assert_allclose(extents, [[-250, z, 250, z] for z in (-150, -50, 50, 150)])
