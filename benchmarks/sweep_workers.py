"""A sweep of 1,000 cases on one worker and on two, as whole commands from start to exit."""

import subprocess
import sys
import tempfile
from pathlib import Path
from time import perf_counter

from cases import reference_cases

import nfma_torch as nt

USERS = {
    "users.azimuth_deg": {"start": 20, "stop": 60, "count": 40},
    "users.elevation_deg": {"start": 45, "stop": 135, "count": 25},
}

for name in ("rails-8", "square-64"):
    with tempfile.TemporaryDirectory() as folder:
        nt.Study(scenario=reference_cases()[name][0], vary=USERS).save(Path(folder, "study.toml"))
        seconds = []
        for workers in "12":
            command = ["-m", "nfma_cli", "sweep", "study.toml", "-o", f"{workers}.csv"]
            began = perf_counter()
            subprocess.run([sys.executable, *command, "--workers", workers], cwd=folder, check=True)
            seconds.append(perf_counter() - began)
    one, two = seconds
    print(f"{name}: {one:.1f} s on one worker, {two:.1f} s on two; ratio {one / two:.2f}")
