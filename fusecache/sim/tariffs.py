"""The time that a slow device takes over its reads. It charges far more by the request than by the byte."""

from typing import NamedTuple


class Tariff(NamedTuple):
    read_seconds: float
    seek_seconds: float  # for a read that does not start where the one before ended
    bytes_per_second: float

    def seconds(self, reads: float, seeks: float, read_bytes: float) -> float:
        return reads * self.read_seconds + seeks * self.seek_seconds + read_bytes / self.bytes_per_second


DISK = Tariff(0, 0.008, 150e6)
NETWORK = Tariff(0.002, 0, 250e6)
TARIFFS = {"disk": DISK, "network": NETWORK}
