"""Readings that differ from the model all by one amount or one factor: a wrong unit or datum, and no small error."""

import numpy as np

from dacoupler.arrays import Floats, rms
from dacoupler.diagnostics.advice.base import Advice, rounded
from dacoupler.experiment import Experiment
from dacoupler.observations.table import COMPARED, PERIOD, Observations, Status

_FEWEST = 5
_KELVIN = 273.15
_FACTORS = {
    10: "",
    100: ", as from m to cm",
    1000: ", as from m to mm",
    3.281: ", as from m to ft",
    35.31: ", as from m³ to ft³",
}


def offset(experiment: Experiment, own: Observations) -> Advice | None:
    """It goes by the free run where there is one, since a filter follows such readings and hides the fault."""
    index = int(own.source[0])
    model = own.outcome.get("free", own.outcome.get("forecast", np.full(len(own), np.nan)))
    rows = own.having(*COMPARED, Status.REJECTED) & np.isfinite(model + own.value)
    is_drawn = experiment.twin and experiment.observations[index].draw
    if is_drawn or rows.sum() < _FEWEST or np.nan_to_num(own.outcome.get(PERIOD, 0)).any():
        return None
    value, model = own.value[rows], model[rows]
    if rms(value - model) < 5 * rms(own.error[rows]) or not (words := _difference(value, model)):
        return None
    if (bias := experiment.observations[index].bias) and rms(value - model) < 3 * bias.std:
        return None
    source = f"observations[{index}]"
    return Advice(
        "offset",
        f"{source}.units",
        f"All readings of {own.variable[0]} in {source} are {words}. That is no matter of errors. Check their unit "
        "and their datum: `units` converts them, and a formula in `value` can shift them. If they are right, it is the "
        "model that has this bias.",
    )


def _difference(value: Floats, model: Floats) -> str | None:
    """Both must vary in step, or hardly at all beside what parts them. Otherwise the model is simply wrong."""
    gap, factor = float(np.mean(value - model)), float(value @ model / (model @ model or np.inf))
    scatter, variation = float(np.std(value - model)), max(float(value.std()), float(model.std()))
    is_shifted = abs(gap) > 10 * variation or (abs(gap) > 4 * scatter and scatter < 0.4 * variation)
    is_scaled = factor > 0 and abs(np.log(factor)) > 1 and rms(value - factor * model) < 0.35 * rms(value)
    if is_shifted and abs(abs(gap) / _KELVIN - 1) < 0.05:
        return f"about {abs(gap):.0f} {'above' if gap > 0 else 'below'} the model's values, as between kelvin and °C"
    if is_scaled and (not is_shifted or rms(value - factor * model) <= 1.5 * scatter):
        size = max(factor, 1 / factor)
        like = next((words for each, words in _FACTORS.items() if abs(np.log(size / each)) < 0.2), "")
        return f"about {rounded(size):g} times {'larger' if factor > 1 else 'smaller'} than the model's values{like}"
    return f"about {rounded(abs(gap)):g} {'above' if gap > 0 else 'below'} the model's values" if is_shifted else None
