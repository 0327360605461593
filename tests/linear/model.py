"""h ← M h + drift per unit of time, on five cells. A sixth is land. It can run backwards, and writes a history."""

import json
import os
import shutil
import sys
from pathlib import Path

import netCDF4
import numpy as np

MATRIX = 0.7 * np.eye(5) + 0.25 * np.roll(np.eye(5), 1, axis=0)

start, end, settings = int(sys.argv[1]), int(sys.argv[2]), json.loads(sys.argv[3])
if settings["drift"] > settings["fails_above"]:
    sys.exit("too much drift")
if settings["stop_at"] and (countdown := Path(settings["stop_at"])).exists():
    coupler, left = map(int, countdown.read_text().split())
    countdown.write_text(f"{coupler} {left - 1}")
    if not left:
        os.kill(coupler, 9)
drift = np.arctan(settings["drift"]) if settings["response"] == "saturating" else settings["drift"]

with netCDF4.Dataset(shutil.copyfile("in.nc", "out.nc"), "r+") as restart:
    restart.set_auto_mask(False)
    states = [restart["h"][:5]]
    for _ in range(abs(end - start)):
        states.append(MATRIX @ states[-1] + drift if end > start else np.linalg.solve(MATRIX, states[-1] - drift))
    restart["h"][:5], restart["time"][...] = states[-1], end

with netCDF4.Dataset("history.nc", "w", format="NETCDF3_CLASSIC") as history:
    for dim, size in (("time", len(states)), ("x", 6), ("gauge", 2), ("letter", 1)):
        history.createDimension(dim, size)
    history.createVariable("time", "f8", ("time",))[:] = np.linspace(start, end, len(states))
    history.createVariable("h", "f8", ("time", "x"))[:, :5] = states
    history.createVariable("name", "S1", ("gauge", "letter"))[:] = [[b"B"], [b"A"]]
    history.createVariable("level", "f8", ("gauge", "time"))[:] = np.transpose(states)[[3, 1]] + settings["datum"]
