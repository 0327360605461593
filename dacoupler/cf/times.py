"""Which of a file's variables is its time, and which dimension counts its records."""

import re
from collections.abc import Collection

from dacoupler.cf.roles import last_name
from dacoupler.formats import File, Variable

TIME_NAMES = ("time", "times", "t", "ocean_time", "time_counter", "xtime")
LAST_RECORD = -1
_RECORD_NAMES = r"n?_?(rec(ord)?|(time_?)?step|it(er(ation)?)?|frame|dump|snap(shot)?|save|unlim(ited)?)s?|nt|.*time.*"
_TIME_LEVELS = r"two|three|n?t_?l(ev(el)?s?)?|n?(um_?)?time_?(l|lev|level|step)s?|leap_?frog"
_OTHER_MOMENT = r"reference|reftime|initial|base.time|creation|forecast.period|start|cent(ere|re)d|average"


def counts_records(dim: str) -> bool:
    return dim.lower() in TIME_NAMES or bool(re.fullmatch(_RECORD_NAMES, dim.lower()))


def counts_time_levels(dim: str, size: int) -> bool:
    return size <= 3 and bool(re.fullmatch(_TIME_LEVELS, dim.lower()))


def is_another_moment(name: str, variable: Variable) -> bool:
    """Such as that at which a forecast began, rather than that for which the values hold."""
    standard_name = variable.text("standard_name")
    words = [name, standard_name or variable.text("long_name").partition(" since ")[0]]
    return bool(re.search(_OTHER_MOMENT, " ".join(words).lower()))


def time_path(file: File, about: Collection[str] = ()) -> str | None:
    """The variable that looks most like the time of the variables `about`, or else of the file."""
    short = {path: each for path, each in file.variables.items() if len(each.dimensions) <= 2 - each.is_numeric}
    likeness = {path: score for path, each in short.items() if (score := _time_likeness(last_name(path), each))}
    if len(likeness) < 2:
        return next(iter(likeness), None)
    owners = [each for path, each in file.variables.items() if path in about or last_name(path) in about]
    dims = {dim for each in owners for dim in each.dimensions}
    named = {last_name(name) for each in owners for name in each.text("coordinates").split()}

    def rank(path: str) -> tuple[int, ...]:
        name, variable, dim = last_name(path), short[path], record_dimension(short[path])
        is_elsewhere = bool(owners) and dim is not None and dim not in dims and variable.sizes[dim] > 1
        is_theirs = dim in dims or name in named
        # XIOS may leave its counter without a unit, beside the true time of a mean.
        is_stand_in = name == "time_centered" and [each for each in likeness if short[each].text("units")] == [path]
        return is_stand_in, not is_another_moment(name, variable), not is_elsewhere, is_theirs, likeness[path]

    return max(likeness, key=rank)


def time_variable(file: File, name: str | None = None, about: Collection[str] = ()) -> Variable | None:
    path = time_path(file, about) if name is None else name
    return None if path is None else file[path]


def _time_likeness(name: str, variable: Variable) -> int:
    if name.lower() == "time":
        return 4
    if variable.text("standard_name") == "time" or variable.text("axis") == "T":
        return 3
    # A T or t with more than one value and a dimension of another name is a temperature profile.
    own_dimension = variable.dimensions[:1] == (name,)
    is_series = own_dimension or (name == "t" and any(map(counts_records, variable.dimensions)))
    if name.lower() in TIME_NAMES and (name.lower() != "t" or is_series):
        return 2
    on_records = own_dimension or set(variable.sizes.values()) <= {1} or any(map(counts_records, variable.dimensions))
    return int(on_records and " since " in variable.text("units"))


def record_dimension(variable: Variable | None) -> str | None:
    return variable.text_dimensions[0] if variable is not None and variable.text_dimensions else None
