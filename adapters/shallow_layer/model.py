"""Usage: model.py END INFLOW OUTFLOW_DEPTH. Reads initial.nc, and writes final.nc and history.nc.

New boundary values stand for a new large-scale flow, to which the layer adjusts at once: the state moves by the
difference between the two steady states. A backward run ignores them, and holds what the state has at its ends.
"""

import math
import shutil
import sys

import netCDF4
import numpy as np
from layer import LONGEST_STEP, ChokedError, Values, steady, step


def write_history(times: Values, states: Values) -> None:
    with netCDF4.Dataset("history.nc", "w", format="NETCDF3_64BIT_OFFSET") as history:
        history.createDimension("time", len(times))
        history.createDimension("x", states.shape[2])
        history.createVariable("time", "f8", ("time",))[:] = times
        for index, name in enumerate("hu"):
            history.createVariable(name, "f8", ("time", "x"))[:] = states[:, index]


def main() -> None:
    end, inflow, outflow_depth = map(float, sys.argv[1:])
    with netCDF4.Dataset(shutil.copyfile("initial.nc", "final.nc"), "r+") as restart:
        restart.set_auto_maskandscale(False)
        start, *old = (float(restart[name][...]) for name in ("time", "inflow", "outflow_depth"))
        states = [np.array([restart["h"][:], restart["u"][:]])]
        if end >= start:
            if old != [inflow, outflow_depth]:
                states[0] += steady(inflow, outflow_depth) - steady(*old)
            states[0][1, 0], states[0][0, -1] = inflow, outflow_depth
            restart["outflow_depth"][...] = outflow_depth
        steps = math.ceil(abs(end - start) / LONGEST_STEP - 1e-9)
        for _ in range(steps):
            states.append(step(states[-1], (end - start) / steps))
        restart["h"][:], restart["u"][:] = states[-1]
        restart["inflow"][...], restart["time"][...] = states[-1][1, 0], end
    write_history(np.linspace(start, end, steps + 1), np.array(states))


if __name__ == "__main__":
    try:
        main()
    except ChokedError as error:
        sys.exit(str(error))
