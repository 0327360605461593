"""The stochastic ensemble Kalman filter (Burgers et al. 1998)."""

from dataclasses import dataclass
from typing import ClassVar

from dacoupler.covariance.streams import Streams
from dacoupler.covariance.taper import Localization
from dacoupler.schemes.base import Innovations, Update, centred
from dacoupler.schemes.gain import Gain
from dacoupler.schemes.scheme import Filter


@dataclass(frozen=True, kw_only=True)
class EnKF(Filter):
    """Each member assimilates its own perturbed copy of the observations."""

    takes_correlated_errors: ClassVar = True

    localization: Localization | None = None

    def solve(self, seen: Innovations, streams: Streams) -> Update:
        """e ← e + K (y + ε - H e). The ε add up to zero, so that they do not disturb the mean."""
        gain = Gain(seen, self.localization)
        return gain.update(seen.departure[:, None] + centred(seen.perturbations(streams)) - seen.anomalies)
