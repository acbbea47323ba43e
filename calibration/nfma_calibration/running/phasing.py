"""The worst-frequency level and gain of measured traces under some phase shifts."""

import numpy as np

from nfma_calibration.waves import Complexes, Floats


def worst_level(traces: Complexes, shifts: Floats) -> float:
    """The lowest mean of traces (M, F) with shifts (M,) in radians added."""
    return float(np.abs(np.exp(1j * shifts) @ traces).min() / len(traces))


def worst_gain(traces: Complexes, shifts: Floats) -> float:
    """The same as a fraction of what these traces would give if all were in phase."""
    full = np.maximum(np.abs(traces).sum(0), 1e-300)
    return float((np.abs(np.exp(1j * shifts) @ traces) / full).min())
