"""How an instrument drifted during a scan, from its visits to the reference site."""

from dataclasses import dataclass

import numpy as np

from nfma_calibration.waves import Complexes, Floats, delays_and_values, middle

# Delays within so many standard errors of their mean are noise. Taken for drift, that would tilt
# many sites alike, as a reflection does.
_BY_CHANCE = 4


@dataclass(frozen=True, eq=False)
class Point:
    """One trace. `stop` is None at the reference site; `session` rises with each resume."""

    stop: int | None
    session: int
    time_s: float
    antenna: int
    commanded_m: list[float]
    read_back_m: list[float]
    approach: list[float]
    trace: Complexes


def drift_at(references: list[Point], points: list[Point], k: Floats) -> tuple[Floats, float]:
    """Log level, phase and delay at each point's time (3, N), and the largest phase step.

    An instrument may have been restarted between sessions, so each stands alone.
    """
    strongest = max(references, key=lambda p: float(np.abs(p.trace).sum())).antenna
    visits = [p for p in references if p.antenna == strongest]
    traces = np.array([p.trace for p in visits])
    delays, values = delays_and_values(traces, k)
    drift, step = np.zeros((3, len(points))), 0.0
    if not values.all():  # a dead receiver says nothing of drift
        return drift, step
    delays, values = delays - delays[0], values / values[0]
    if np.abs(delays - delays.mean()).max() < _BY_CHANCE * _delay_error(traces, delays, k):
        delays = 0 * delays
    for session in {p.session for p in visits}:
        known = [row for row, p in enumerate(visits) if p.session == session]
        rows = [row for row, p in enumerate(points) if p.session == session]
        phases = np.unwrap(np.angle(values[known]))
        step = max(step, np.abs(np.diff(phases)).max(initial=0))
        times, then = [visits[row].time_s for row in known], [points[row].time_s for row in rows]
        for index, series in enumerate([np.log(np.abs(values[known])), phases, delays[known]]):
            drift[index, rows] = np.interp(then, times, series)
    return drift, step


def _delay_error(traces: Complexes, delays: Floats, k: Floats) -> float:
    """The standard error of one delay, from what the traces differ by otherwise."""
    if len(traces) < 2 or len(k) < 3:
        return 0.0
    offsets = k - middle(k)
    others = np.linalg.svd(traces * np.exp(1j * np.outer(delays, offsets)), compute_uv=False)[1:]
    noise = (others**2).sum() / ((len(traces) - 1) * (len(k) - 1.5))
    return float(np.sqrt(noise / (2 * (np.abs(traces) ** 2).mean(0) @ offsets**2 + 1e-300)))
