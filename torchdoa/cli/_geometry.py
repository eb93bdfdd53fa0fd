"""The array: from a flag, a file of positions, or the recording itself."""

import warnings
from typing import NamedTuple

from torchdoa import io
from torchdoa.arrays import Array, MeasuredArray
from torchdoa.checks import MAX_GRID_POINTS
from torchdoa.cli._inputs import Inputs
from torchdoa.cli._source import open_recording, station_file
from torchdoa.cli._specs import is_layout, parse_array, parse_speed

LIGHT_SPEED = 299_792_458.0


class Geometry(NamedTuple):
    """An array in the lengths that it was given in."""

    array: Array
    # "metres" or "wavelengths", where that is known without --frequency.
    unit: str | None
    # The recording, if it had to be opened to place the sensors.
    recording: io.Recording | None = None


def find_geometry(inputs: Inputs, *, is_wideband: bool = False) -> Geometry | None:
    """Return the array, or ``None`` if neither the flags nor the recording give one."""
    if inputs.calibration is not None:
        return Geometry(MeasuredArray(*io.read_calibration(inputs.calibration)), "wavelengths")
    if inputs.array is not None and is_layout(inputs.array):
        array = parse_array(inputs.array, needs_length=is_wideband)
        return Geometry(array, "metres" if is_wideband else "wavelengths")
    recording = None
    if not inputs.covariance and io.describes_its_array(inputs.files, inputs.format):
        recording = open_recording(inputs, None)
    if inputs.array is not None and not (recording and station_file(inputs)):
        array = parse_array(inputs.array, recording=recording)
        # Opened again for this array, a recording of another size explains what to do.
        fits = recording is not None and recording.sensors == array.sensors
        return Geometry(array, io.position_unit(inputs.array), recording if fits else None)
    if recording is None or recording.positions is None:
        return None
    return Geometry(Array(recording.positions), "metres", recording)


def require(geometry: Geometry | None) -> Geometry:
    if geometry is None:
        raise ValueError("give --array, such as ula:8 or a file of positions, or --calibration")
    return geometry


def narrowband_array(geometry: Geometry, inputs: Inputs, frequency: float | None) -> Array:
    """Return the array with the wavelength of ``frequency``, if its lengths are not wavelengths."""
    array = geometry.array
    if geometry.unit == "wavelengths":
        if unused := inputs.given("frequency", "speed"):
            warnings.warn(
                f"{unused[0]} has no effect, as this array is given in wavelengths: "
                "for metres, give --array a file of positions",
                stacklevel=2,
            )
    elif frequency:
        speed = parse_speed(inputs.speed)[0] if inputs.speed else LIGHT_SPEED
        array = Array(array.positions, speed / frequency)
    elif geometry.unit == "metres":
        raise ValueError(
            f"{inputs.array or inputs.files[0]} gives lengths, not wavelengths: "
            "give --frequency, or --speed and perhaps --band for sound"
        )
    elif inputs.speed:
        raise ValueError("--speed gives no wavelength by itself: add --frequency, or --band")
    elif 0 < array.aperture < 0.2:
        warnings.warn(
            f"the array is only {array.aperture:.2g} wavelengths across: "
            "if its positions are in metres, give --frequency",
            stacklevel=2,
        )
    if not array.aperture < MAX_GRID_POINTS:
        raise ValueError(
            f"the array is {array.aperture:.3g} wavelengths across, past the limit of "
            f"{MAX_GRID_POINTS:,}: check its units and --frequency"
        )
    return array
