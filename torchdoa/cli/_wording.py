"""The library names its arguments, which the command's user knows as flags."""

import re

_FLAGS = {
    "num_sources": "--sources",
    "dynamic_range_db": "--dynamic-range",
    "calibration_error": "--calibration-error",
    "false_alarm": "--false-alarm",
    'ranges="auto"': "--range",
    'elevations="auto"': "--elevation",
    "capture as noise": "capture as --noise",
}
# Not inside the name of a file.
_ARGUMENT = re.compile(rf"(?<!\S)({'|'.join(_FLAGS)})(?=[,.:;]?(\s|$))")


def with_flags(message: str) -> str:
    return _ARGUMENT.sub(lambda match: _FLAGS[match[1]], message)
