"""The solvers by name, for the commands and files that must know them without loading torch."""

from typing import Literal

Method = Literal["auto", "sgda", "sv", "pso", "dnppso"]
PUBLISHED = ("sgda", "sv")  # the paper's algorithms, which have no effort to set
MIN_EFFORT, MAX_EFFORT = 0.01, 1000.0
