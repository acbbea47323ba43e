"""A scan that can be read from any of the file formats, and written."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from nfma_calibration.scans import exchange, journal
from nfma_calibration.scans.background import Background, correction_for
from nfma_calibration.scans.exporting import write_csv, write_touchstones
from nfma_calibration.scans.value import ScanData
from nfma_core.text import FilePath


class Scan(ScanData):
    """Complex transmission over frequency at N sites. Each argument is also an attribute.

    Args:
        frequencies_hz: The rising frequencies in Hz, shape (F,).
        positions_m: The `[y, z]` that the controller read back, in metres, shape (N, 2).
        transmission: Complex values with the phase of exp(-jkr), shape (N, F).
        antennas: The antenna that measured each site, from 0, shape (N,).
        commanded_m: Where it was sent, in metres, shape (N, 2). By default, `positions_m`.
        approach: The sign of each axis's last move, 0 where unknown, shape (N, 2).
        rig: The rig that took it.
        instrument: The description of what measured.
        simulated: Whether the rig or the instrument was simulated.
        calibration: The one in force during the scan. The data stay as they were measured.
        drift_deg: The range in degrees of the drift that was removed; None if not measured.
        warnings: What may be wrong with it.
        notes: How another scanner's file was read.
        repeats: What repeats between captures: "phase", "all but one phase" or "magnitude". With
            None, whatever uses the scan judges that from its data. Real values are magnitudes.

    Example:
        >>> import nfma_calibration as rf
        >>> scan = rf.Scan([1e9, 2e9], [[0, 0], [0.01, 0]], [[1, 1j], [-1j, 1]])
        >>> scan.to_csv("scan.csv")
        >>> rf.Scan.load("scan.csv")
        <Scan of 2 sites, 2 frequencies from 1 to 2 GHz>
    """

    @staticmethod
    def load(
        path: FilePath,
        *,
        remove_drift: bool = True,
        background: Background | None = None,
        conjugate: bool = False,
    ) -> "Scan":
        """Read a scan.

        A table has a row for each site and frequency, in any order, with these columns:

        - two or three of `x_mm`, `y_mm` and `z_mm`, or in `m`, `cm`, `um` or `in`. The one that
          stays constant is the normal, and the other two, in order, are y and z.
        - `frequency_hz`, `freq_hz` or `f_hz`, or in `khz`, `mhz` or `ghz`.
        - `re` and `im`; or `magnitude_db` (`db`, `s21_db`, or a linear `magnitude`) and `phase_deg`
          (`deg`, `phase_rad`); or power alone as `power_dbm`, `power_db`, `power_mw` or `rssi`,
          which needs no frequency.
        - optionally `antenna` from 1, `visit` to tell repeats of a site apart, `simulated`, and
          `phase_repeats`, whose zeros declare that each capture has a phase of its own.

        A row for each site also reads, with two columns for each frequency, titled like `re 8.2
        GHz`. They are the real and the imaginary part unless they say `dB` and `deg`. One column
        for each frequency is power, if it says `dB` or `dBm`.

        Touchstone files and SigMF recordings need a CSV index with `file`, `y_mm` and `z_mm`, and
        optionally `antenna` and `parameter`. A folder stands for its `index.csv`.

        `.npz` and `.mat` files (not MATLAB's 7.3) hold arrays with such names, or `positions_m` and
        `transmission`. Values have the shape (N, F) or (NY, NZ, F), in any order, and sites may be
        a mesh or a grid's axes. Nothing is ever unpickled.

        Args:
            path: A scan file of `nfma scan`, a table, an index of Touchstone files or of SigMF
                recordings, .npz or .mat.
            remove_drift: Take out the drift that a scan file's reference site shows.
            background: What the instrument reads with the source's antenna taken off, which is
                subtracted: a file, a scan, or complex values of shape (F,) or (antennas, F).
            conjugate: Flip the phases, for data that follow exp(+jkr).

        Returns:
            The scan.
        """
        if journal.is_journal(path):
            stored = journal.read(path)
            band, count = np.array(stored.header.frequencies_hz), len(stored.header.rig.antennas)
            correction = correction_for(band, count, background, conjugate)
            correction.check(stored.header.repeats)
            # First, or leakage would hide the drift.
            stored.points = [
                replace(point, trace=correction.apply(point.trace, point.antenna))
                for point in stored.points
            ]
            return as_scan(stored.to_scan(remove_drift=remove_drift))
        scan = exchange.read_foreign(Path(path))
        count = int(scan.antennas.max()) + 1
        correction = correction_for(scan.frequencies_hz, count, background, conjugate)
        correction.check(scan.repeats)
        scan.transmission = correction.apply(scan.transmission, scan.antennas)
        return as_scan(scan)

    def to_csv(self, path: FilePath) -> None:
        """Write a table with a row for each site and frequency.

        Args:
            path: A new file. An existing one is refused.
        """
        write_csv(self, Path(path))

    def to_touchstone(self, folder: FilePath) -> None:
        """Write an `.s2p` file for each site, and `index.csv`.

        Args:
            folder: It is made if need be. Existing files are refused.
        """
        write_touchstones(self, Path(folder))


def as_scan(data: ScanData) -> Scan:
    """The same values, neither copied nor checked again."""
    scan = Scan.__new__(Scan)
    vars(scan).update(vars(data))
    return scan
