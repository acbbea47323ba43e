import numpy as np
import pytest
from matplotlib.figure import Figure

import nfma_torch as nt
from nfma_torch.plots import plot_beam, plot_gain, plot_layout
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
