"""Read and write samples as SigMF, with the `sigmf` package."""

import io
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from nfma_calibration.sounding.estimating import Samples
from nfma_core.documents import parse
from nfma_core.errors import InputError
from nfma_core.text import check_replaceable, read_text, write_file

MAX_SAMPLES = 1 << 24  # of one capture
META, _DATA, _ARCHIVE = ".sigmf-meta", ".sigmf-data", ".sigmf"
SUFFIXES = (META, _DATA, _ARCHIVE)
_EXTENSION = {"name": "nfma", "version": "1.0.0", "optional": True}


@dataclass(frozen=True, eq=False)
class Recording:
    """`samples` are (channels, n), and `fields` the global ones."""

    samples: Samples
    sample_rate_hz: float | None
    centre_hz: float | None
    fields: dict[str, Any]


def read_sigmf(path: Path) -> Recording:
    try:
        # The package warns of a last sample that is cut short, which does no harm.
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            file = _opened(path)
        if not 0 < file.sample_count <= MAX_SAMPLES:
            raise InputError(
                f"{path}: has {file.sample_count:,} samples, and must have up to {MAX_SAMPLES:,}; "
                f"keep its {_DATA} file beside it"
            )
        fields, first = file.get_global_info(), (file.get_captures() or [{}])[0]
        rate, centre = fields.get("core:sample_rate"), first.get("core:frequency")
        samples = np.atleast_2d(file.read_samples().T)
        return Recording(samples, rate and float(rate), centre and float(centre), fields)
    except InputError:
        raise
    except Exception as error:  # the package has no one error for a damaged file
        raise InputError(
            f"{path}: cannot read it as SigMF ({type(error).__name__}: {error})"
        ) from None


def _opened(path: Path) -> Any:
    from sigmf import sigmffile

    if path.suffix.lower() == _ARCHIVE:
        return sigmffile.fromarchive(path)
    meta = files_of(path)[0]
    # The package's own reader takes only plain UTF-8, and editors save more than that.
    metadata = parse(read_text(meta), "json", meta)
    data = sigmffile.get_dataset_filename_from_metadata(meta, metadata)
    return sigmffile.SigMFFile(metadata, data, skip_checksum=True)


def write_sigmf(path: Path, recording: Recording) -> None:
    from sigmf import SigMFFile

    (meta, data_file), data = files_of(path), recording.samples.T.astype("<c8").tobytes()
    fields = {
        "core:datatype": "cf32_le",
        "core:sample_rate": recording.sample_rate_hz,
        "core:num_channels": len(recording.samples),
        "core:extensions": [_EXTENSION],
    }
    file = SigMFFile(global_info=fields | recording.fields)
    file.set_data_file(data_buffer=io.BytesIO(data))
    file.add_capture(0, {"core:frequency": recording.centre_hz})
    check_replaceable(meta)
    write_file(data_file, data)
    write_file(meta, file.dumps() + "\n")


def is_recording(path: Path) -> bool:
    return path.suffix.lower() in SUFFIXES or (not path.exists() and files_of(path)[0].exists())


def files_of(path: Path) -> tuple[Path, Path]:
    """The metadata and the samples. Either name, or their common stem, stands for both."""
    stem = path.stem if path.suffix.lower() in SUFFIXES else path.name
    return path.parent / f"{stem}{META}", path.parent / f"{stem}{_DATA}"
