"""Many solves at once: sweeps over a study file, and the paper's figures."""
