"""Fit the sensors' gains to a few captures, and write them for --gains."""

from dataclasses import replace

import numpy as np
import torch

from torchdoa.calibration import calibrate
from torchdoa.cli._geometry import find_geometry, narrowband_array, require
from torchdoa.cli._options import CalibrateOptions
from torchdoa.cli._results import print_columns
from torchdoa.cli._source import Source
from torchdoa.cli._specs import parse_directions
from torchdoa.io import atomic_path, write_gains


@torch.no_grad()
def calibrate_files(options: CalibrateOptions) -> None:
    with atomic_path(options.output) as output:
        geometry = require(find_geometry(replace(options, files=options.files[:1])))
        sensors = geometry.array.sensors
        together = sensors if options.per_channel else 1
        if len(options.files) % together:
            raise ValueError(
                f"--per-channel takes {sensors} files a capture, not {len(options.files)} in all"
            )
        sources = [
            Source(replace(options, files=options.files[first : first + together]), sensors)
            for first in range(0, len(options.files), together)
        ]
        if len(frequencies := {source.frequency for source in sources} - {None}) > 1:
            raise ValueError("the captures differ in frequency, but gains hold for one: split them")
        array = narrowband_array(geometry, options, next(iter(frequencies), None))
        captures = [capture for source in sources for capture in source.covariances()]
        known = {
            name: parse_directions(getattr(options, name), f"--{name}", len(captures))
            for name in ("angles", "elevations", "ranges")
            if options.given(name)
        }
        fit = calibrate(captures, array, num_sources=options.sources, **known)
        # --gains divides the samples as they are in the file, before any --conjugate.
        gains = fit.gains.numpy().conj() if options.conjugate else fit.gains.numpy()
        errors = {
            "relative_error": fit.gain_errors.numpy(),
            "phase_error_deg": fit.phase_errors.numpy(),
        }
        # A dead sensor stays as it is, and each estimate leaves it out.
        write_gains(output, np.where(gains == 0, 1, gains), errors, fit.notes)
    with np.errstate(divide="ignore"):
        levels = 20 * np.log10(abs(gains)), 20 * np.log10(1 + errors["relative_error"])
    print_columns(
        [
            ("Channel", "d", sources[0].channels),
            ("Gain (dB)", ".2f", levels[0]),
            ("Std. error", ".2g", levels[1]),
            ("Phase (deg)", ".2f", np.angle(gains, deg=True)),
            ("Std. error", ".2g", errors["phase_error_deg"]),
        ]
    )
    capture, source = np.nonzero(~fit.angles.isnan().numpy())
    print()
    print_columns(
        [
            ("Capture", "d", capture),
            ("Azimuth (deg)", ".3f", fit.angles.numpy()[capture, source]),
            ("Std. error", ".2g", fit.angle_errors.numpy()[capture, source]),
            ("Misfit (dB)", ".1f", fit.misfit_db.numpy()[capture]),
        ]
    )
