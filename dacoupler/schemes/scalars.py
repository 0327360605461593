"""The update of single numbers, such as parameters, from more observations than the members can tell apart.

No taper protects such a number, since it has no place. Chance then explains all of its variance, and the usual gain
takes away its spread whether or not the observations bear on it. So its effect G on them is found by regression,
Y = G θ + Y_r, and only the part of G that exceeds chance counts. Y_r is tapered like any covariance between places.
Without a taper, the usual update is cut to that part instead.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dacoupler.arrays import Floats
from dacoupler.covariance.streams import Streams
from dacoupler.covariance.taper import Localization
from dacoupler.schemes.base import Apply, Block, Increments, Innovations, centred
from dacoupler.schemes.gain import Gain
from dacoupler.schemes.sizing import affordable

# Of the variance of something that the observations have nothing to do with.
MOST_BY_CHANCE = 0.5
_STANDARD_ERRORS = 2


def explained_shares(seen: Innovations) -> tuple[Floats, Floats]:
    """The directions among the members, and the share of the variance along each that an untapered gain removes."""
    scaled = centred(seen.anomalies) / seen.error[:, None] / np.sqrt(seen.members - 1)
    strengths, directions = np.linalg.eigh(scaled.T @ scaled)
    return directions, strengths / (1 + strengths)


def with_scalars_apart(
    apply: Apply, seen: Innovations, localization: Localization | None, streams: Streams, *, has_central: bool
) -> Apply:
    def applied(block: Block) -> Increments:
        count = block.centre.size
        is_scalar = len(block.columns) and not block.places.space.axes and (block.variable is None or count == 1)
        if not is_scalar or block.model_error or not _is_swamped(seen, count, localization):
            return apply(block)
        some = affordable(seen, streams) if localization else seen
        regression = _Regression.of(block.anomalies.reshape(count, -1).astype(float), some)
        if not localization:
            # Y_r is then too poor a covariance to divide by, and the usual gain agrees with the state's.
            step, share = apply(block), regression.shares.reshape(block.centre.shape)
            return Increments(step.members * share[..., None], None if step.estimate is None else step.estimate * share)
        shift, members = _increments(regression, some, localization, streams)
        return Increments(
            members.reshape(block.anomalies.shape), shift.reshape(block.centre.shape) if has_central else None
        )

    return applied


def _is_swamped(seen: Innovations, count: int, localization: Localization | None) -> bool:
    """Whether chance explains most of the variance, beyond the directions that the numbers themselves may fill."""
    left = seen.members - 1 - count
    is_lumped = not any(places.space.axes or places.depths is not None for _, places in seen.sites.groups)
    if left < 2 or (len(seen.error) < seen.members and (is_lumped or not localization)):
        return False
    return bool(explained_shares(seen)[1].sum() - count > MOST_BY_CHANCE * left)


@dataclass(frozen=True)
class _Regression:
    sizes: Floats  # (numbers, 1): the lengths of their anomalies
    anomalies: Floats  # of length 1
    effect: Floats  # G
    rest: Innovations  # with Y_r
    shares: Floats  # of each one's effect, beyond chance

    @classmethod
    def of(cls, anomalies: Floats, seen: Innovations) -> Self:
        own, observed = centred(anomalies), centred(seen.anomalies)
        sizes = np.linalg.norm(own, axis=1, keepdims=True)
        own = np.divide(own, sizes, out=np.zeros_like(own), where=sizes > 0)
        inverse, freedom = np.linalg.pinv(own @ own.T), seen.members - 1 - len(own)
        effect = observed @ own.T @ inverse
        rest = replace(seen, anomalies=observed - effect @ own, weight=1 / freedom)
        return cls(sizes, own, effect, rest, _beyond_chance(effect, np.diag(inverse), rest))


def _increments(
    regression: _Regression, seen: Innovations, localization: Localization, streams: Streams
) -> tuple[Floats, Floats]:
    """Of the estimate and of the members, with S = G P Gᵀ + ρ ∘ Y_r Y_rᵀ + H Q Hᵀ + R."""
    own, sizes, rest = regression.anomalies, regression.sizes, regression.rest
    effect = regression.effect * regression.shares
    solved = Gain(rest, localization, static=1).solve(np.column_stack([effect, seen.departure]))
    pulled, prior = solved[:, :-1].T, own @ own.T / (seen.members - 1)
    # As in any regression, what the fit leaves unexplained shows how far S can be believed.
    fitted = np.linalg.lstsq(pulled @ effect, pulled @ seen.departure, rcond=None)[0]
    misfit = (seen.departure @ solved[:, -1] - fitted @ pulled @ seen.departure) / max(1, len(effect) - len(own))
    pulled = pulled / (doubt := max(1.0, float(misfit)))
    posterior = np.linalg.solve(np.eye(len(own)) + prior @ pulled @ effect, prior)
    gain = posterior @ pulled
    noise = centred(seen.perturbations(streams) + seen.noise_root @ seen.noise_draws)
    moved = own - gain @ (effect @ own + np.sqrt(doubt) * (rest.anomalies + noise))
    # The members have just the posterior's spread, which so few of them would miss by chance.
    lengths = np.linalg.norm(moved, axis=1, keepdims=True)
    moved *= np.sqrt(np.diag(posterior).clip(min=0) * (seen.members - 1))[:, None] / np.where(lengths > 0, lengths, 1)
    shift = sizes[:, 0] * (gain @ seen.departure)
    of_mean = sizes[:, 0] * (gain @ (seen.departure - seen.anomalies.mean(axis=1)))
    return shift, of_mean[:, None] + sizes * (moved - own)


def _beyond_chance(effect: Floats, uncertainty: Floats, rest: Innovations) -> Floats:
    """For each number, the share of its effect's squared size that chance is unlikely to have made."""
    freedom, variances = 1 / rest.weight, rest.weight * (rest.anomalies**2).sum(axis=1)
    scale = (rest.forecast_variance + rest.error**2) ** -0.5
    signal, scaled = ((effect * scale[:, None]) ** 2).sum(axis=0), rest.anomalies * scale[:, None]
    total, own = float(variances @ scale**2), float(((variances * scale**2) ** 2).sum())
    # The trace of the squared covariance, without the bias of a small sample (Bai and Saranadasa 1996).
    squares = ((rest.weight * scaled.T @ scaled) ** 2).sum() - total**2 / freedom
    squares = max(own, squares * freedom**2 / ((freedom + 2) * (freedom - 1)))
    chance = uncertainty * (total + _STANDARD_ERRORS * np.sqrt(2 * squares * (1 + 1 / freedom)))
    return np.asarray(np.divide(signal - chance, signal, out=np.zeros_like(signal), where=signal > chance))
