"""A station whose readings lie to one side, unlike those of most others."""

from collections.abc import Sequence

import numpy as np

from dacoupler.arrays import Floats, Ints, rms
from dacoupler.diagnostics.advice.base import (
    COLLAPSED,
    LASTING,
    Advice,
    neighbours,
    persistence,
    scaled_departures,
    spread_share,
)
from dacoupler.errors import listed
from dacoupler.experiment import Experiment
from dacoupler.observations.source import Withheld
from dacoupler.observations.table import Observations, Status, codes_of, groups_of

_OR_MODEL = "If the station is right, the model is off there."


def biased_stations(experiment: Experiment, own: Observations) -> tuple[list[Ints], bool]:
    """The rows of each, the worst first; and whether the filter has lost most of the others too."""
    scaled = scaled_departures(own)
    stations = [rows for rows in groups_of(codes_of(own.station)) if len(rows) >= 10 and own.station[rows[0]]]
    biased = _biased(own, scaled, stations) if len(stations) >= 3 else []
    # Readings that a twin draws from its truth have no bias, so a steady miss is the model's.
    biased = [rows for rows in biased if not (experiment.twin and experiment.observations[own.source[rows[0]]].draw)]
    is_lost = bool(biased) and _is_lost(own, scaled, stations)
    if is_lost:
        # Such a filter drifts to one side here and there, but never so steadily, or so far beyond the rest.
        usual = np.median([rms(scaled[rows]) for rows in stations])
        biased = [rows for rows in biased if abs(scaled[rows].mean()) > max(5 * scaled[rows].std(), 3 * usual)]
    return biased, is_lost


def _is_lost(own: Observations, scaled: Floats, stations: Sequence[Ints]) -> bool:
    """Whether most stations are missed, in a way that one biased station would not explain."""
    if spread_share(own) < COLLAPSED:
        # Without spread no station can pull the others.
        return bool(np.median([rms(scaled[rows]) for rows in stations]) > 1.3)
    about_mean = scaled.copy()
    for rows in stations:
        about_mean[rows] -= scaled[rows].mean()
    usual = np.median([rms(about_mean[rows]) for rows in stations])
    return bool(usual > 1.5 and persistence(neighbours(own, about_mean)) > LASTING)


def _biased(own: Observations, scaled: Floats, stations: Sequence[Ints]) -> list[Ints]:
    """Those whose mean departure is unlike that of most others, and either large or beyond doubt. The worst first."""
    sizes = np.abs([scaled[rows].mean() for rows in stations])
    found = []
    for index in np.argsort(-sizes)[: np.count_nonzero(sizes > max(1.5 * np.median(sizes), 0.6 * sizes.max(), 0.4))]:
        rows, size = stations[index], sizes[index]
        scatter = scaled[rows].std()
        lasting = np.clip(np.nan_to_num(persistence(neighbours(own[rows], scaled[rows] - scaled[rows].mean()))), 0, 1)
        independent = len(rows) * (1 - lasting) / (1 + lasting)
        is_large = size > max(1, 0.8 * scatter, 5 * scatter / np.sqrt(len(rows)))
        if is_large or size * np.sqrt(independent) > 5 * max(1, scatter):
            found.append(rows)
    return found


def bias(experiment: Experiment, own: Observations, biased: Sequence[Ints]) -> Advice:
    departure, worst = own.value - own.outcome["forecast"], biased[0][0]
    offsets = listed((f"{own.station[rows[0]]} by {departure[rows].mean():+.2g}" for rows in biased), 5)
    text = f"A station looks biased: the readings differ steadily from the forecast at {offsets}. Check its datum"
    if own.status[worst] == Status.WITHHELD:
        key = f"observations[{own.source[worst]}].stations"
        return Advice("bias", key, f"{text}, and its position in `{key}`. {_OR_MODEL}")
    key = f"observations[{own.source[worst]}].withhold"
    several = " One biased station drags its neighbours along, so try one at a time." * (len(biased) > 1)
    stated = experiment.observations[own.source[worst]].withhold or ()
    assert stated is not True
    kept = [
        each.model_dump(mode="json", exclude_defaults=True) if isinstance(each, Withheld) else each for each in stated
    ]
    text += f" and its position, or name it in `{key}`.{several} {_OR_MODEL}"
    return Advice("bias", key, text, {key: [*kept, str(own.station[worst])]})
