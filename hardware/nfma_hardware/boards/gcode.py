"""Motor steps as lines of G-code, and how long they take."""

import math
from collections.abc import Mapping

from nfma_hardware.rig.file import Axis
from nfma_hardware.rig.grid import Counts


def coordinate(count: int, steps_per_mm: float) -> str:
    """A step count in millimetres, with no exponent, locale or negative zero."""
    decimals = max(3, math.ceil(math.log10(5 * steps_per_mm)))  # within a tenth of a step
    return f"{count / steps_per_mm:.{decimals}f}"


def move_line(firmware: str, axes: Mapping[str, Axis], start: Counts, goal: Counts) -> str:
    """One straight move in machine coordinates, in which no axis exceeds its own feed."""
    lengths = {a: abs(goal[a] - start[a]) / axis.steps_per_mm for a, axis in axes.items()}
    minutes = max(lengths[a] / axis.feed_mm_min for a, axis in axes.items())
    measured = feed_length(firmware, lengths)
    feed = measured / minutes if minutes else min(axis.feed_mm_min for axis in axes.values())
    words = [f"{a}{coordinate(goal[a], axis.steps_per_mm)}" for a, axis in axes.items()]
    words.append(f"F{max(feed, 0.01):.2f}")
    if firmware == "marlin":  # one command a line, and 95 characters for up to nine axes
        return ("" if len(words) > 6 else " ").join(["G1", *words])
    # Each line carries its modes, so that none depends on an earlier line having arrived.
    return " ".join(["G21 G90 G94 G53 G1", *words])


def feed_length(firmware: str, lengths: Mapping[str, float]) -> float:
    """The length that the F word applies to. Marlin takes the first group of axes that moves."""
    if firmware != "marlin":
        return math.hypot(*lengths.values())
    groups = (math.hypot(*(lengths.get(a, 0) for a in group)) for group in ("XYZ", "UVW", "ABC"))
    return next((length for length in groups if length), 0.0)
