"""The names under which tables and arrays hold power or magnitude alone."""

import numpy as np

from nfma_calibration.waves import Floats

MAGNITUDES = ("magnitude", "mag", "amplitude", "gain", "s21", "s21_mag", "s21_magnitude")
LEVELS = ("db", *(f"{name}_db" for name in MAGNITUDES))
_POWERS = ("power", "rx_power", "received_power", "level", "rssi", "rss", "rsrp")
_DECIBELS = (
    *LEVELS,
    *(f"{name}_{unit}" for name in _POWERS for unit in ("dbm", "db", "dbfs")),
    *("dbm", "magnitude_dbm", "amplitude_dbm", "rssi", "rsrp"),
)
_MILLIWATTS = {"power_w": 1e3, "power_mw": 1.0, "power_uw": 1e-3}
# A bare "power" is left out, since it may be in decibels or in watts.
NAMES = (*_DECIBELS, *_MILLIWATTS, *MAGNITUDES[:3])
NO_FREQUENCY_HZ = 1e9
NO_FREQUENCY = "it names no frequency, so 1 GHz stands in; no choice of sites depends on that"
_LARGEST_DB = 1000


def magnitudes(name: str, values: Floats) -> Floats:
    """Linear magnitudes, and NaN for what is none."""
    with np.errstate(invalid="ignore"):
        if name in _DECIBELS:
            return np.asarray(10 ** (np.where(values > _LARGEST_DB, np.nan, values) / 20))
        if name in _MILLIWATTS:
            return np.sqrt(values * _MILLIWATTS[name])
    return np.where(values < 0, np.nan, values)
