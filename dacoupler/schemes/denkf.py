"""The deterministic ensemble Kalman filter (Sakov and Oke 2008)."""

from dataclasses import dataclass
from typing import ClassVar

from dacoupler.covariance.streams import Streams
from dacoupler.covariance.taper import Localization
from dacoupler.schemes.base import Innovations, Update
from dacoupler.schemes.gain import Gain
from dacoupler.schemes.scheme import Filter


@dataclass(frozen=True, kw_only=True)
class DEnKF(Filter):
    """The full gain for the mean, and half of it for the anomalies."""

    takes_correlated_errors: ClassVar = True

    localization: Localization | None = None

    def solve(self, seen: Innovations, streams: Streams) -> Update:
        return Gain(seen, self.localization).update(seen.departure[:, None] - seen.anomalies / 2)
