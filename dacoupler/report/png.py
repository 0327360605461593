"""A chart as a picture, for papers and slides."""

import io
import warnings
from typing import Any

import numpy as np

from dacoupler.clock import Clock
from dacoupler.report.content import Chart

_TIME_UNITS = ((86400, "days"), (3600, "hours"), (60, "minutes"), (1, "seconds"))


def png_of(chart: Chart) -> bytes:
    # Importing matplotlib takes longer than the whole report of a run, which needs none of it.
    from matplotlib import rc_context
    from matplotlib.figure import Figure
    from matplotlib.ticker import LogFormatter, MaxNLocator

    xs = [chart.x if line.x is None else line.x for line in chart.lines]
    origin, step, label = 0.0, 1, chart.x_axis.label
    if chart.x_axis.calendar and len(times := np.concatenate([[], *xs])):
        # matplotlib knows only one calendar.
        origin = times.min() // 86400 * 86400
        step, unit = next((each for each in _TIME_UNITS if np.ptp(times) >= 3 * each[0]), _TIME_UNITS[1])
        label = f"{unit} since {Clock(chart.x_axis.calendar).show(origin)}"
    content = io.BytesIO()
    with rc_context({"text.parse_math": False, "text.usetex": False}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure((9, 4.5), dpi=120, layout="constrained")
        axes = figure.add_subplot(title=chart.title, xlabel=label, ylabel=chart.y_axis.label)
        handles: list[Any] = [
            axes.errorbar(
                (x - origin) / step,
                line.y,
                None if line.margin is None else np.nan_to_num(line.margin),
                color=line.pen.colour,
                linestyle=(0, line.pen.dashes) if line.pen.dashes else "-",
                linewidth=1.3,
                marker="o" if line.mark == "both" else "",
            )
            for x, line in zip(xs, chart.lines, strict=True)
        ]
        if handles:
            figure.legend(handles, [line.label for line in chart.lines], loc="outside right upper", frameon=False)
        else:
            axes.text(0.5, 0.5, "No entry has such a score.", ha="center", transform=axes.transAxes)
        if chart.y_axis.log:
            axes.set_yscale("log")
            axes.yaxis.set_major_formatter("{x:g}")
            axes.yaxis.set_minor_formatter(LogFormatter(minor_thresholds=(0, 0)))
        elif chart.y_axis.from_zero:
            axes.set_ylim(bottom=0)
        if chart.x_axis.whole:
            axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.grid(color="#e5e5e5")
        figure.savefig(content, format="png")
    return content.getvalue()
