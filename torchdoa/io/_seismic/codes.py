"""The four codes that identify a seismic channel."""

from typing import NamedTuple


class Codes(NamedTuple):
    """In upper case, and empty where a file leaves one out."""

    network: str
    station: str
    location: str
    channel: str

    @classmethod
    def of(cls, network: str, station: str, location: str = "", channel: str = "") -> "Codes":
        # Data centres write an empty location as "--".
        codes = network, station, location.strip(" -"), channel
        return cls(*(code.strip().upper() for code in codes))

    @classmethod
    def parse(cls, name: str) -> "Codes":
        """Split NET.STA.LOC.CHA. A SAC header's station may hold dots of its own."""
        network, _, rest = name.partition(".")
        return cls.of(network, *rest.rsplit(".", 2))

    @property
    def is_pressure(self) -> bool:
        return len(self.channel) == 3 and self.channel[1] == "D"
