"""A linear model, h ← decay · h + drift per unit of time, that misbehaves on request."""

import json
import os
import random
import shutil
import subprocess
import sys
import time
from pathlib import Path

import netCDF4
import numpy as np

job = json.loads(Path("job.json").read_text())
settings, reads, writes = job["settings"], job["reads"], job["writes"]
print(f"member {job['member']} says hello")
if settings["trace"]:
    facts = {"pid": os.getpid(), "random": random.random(), "numpy": np.random.rand(), "began": time.time()}
    time.sleep(settings["pause"])
    facts |= {"threads": os.environ["OMP_NUM_THREADS"], "ended": time.time(), "folder": str(Path.cwd()), **job}
    Path(settings["trace"], f"{job['cycle']}-{job['member']}-{os.getpid()}.json").write_text(json.dumps(facts))

is_chosen = settings["member"] in (job["member"], "all") and settings["cycle"] in (job["cycle"], "all")
fault = settings["fault"] if is_chosen else ""
if fault and settings["unless"]:
    if Path(settings["unless"]).exists():
        fault = ""
    elif settings["once"]:
        Path(settings["unless"]).touch()

if fault == "silent":
    sys.exit(0)
if fault == "crash":
    raise RuntimeError("the toy has crashed")
if fault == "segfault":
    os.kill(os.getpid(), 11)
if fault == "spoil input":
    Path(reads).write_bytes(b"ruined")
    sys.exit(3)
if fault in ("hang", "leave child"):
    child = subprocess.Popen(["sleep", "600"])
    Path(f"{settings['pids']}/{child.pid}").touch()
if fault == "hang":
    Path(f"{settings['pids']}/{os.getpid()}").touch()
    time.sleep(600)

with netCDF4.Dataset(reads) as restart:
    restart.set_auto_mask(False)
    record = int(np.argmin(np.abs(restart["time"][:] - job["start"])))
    h, x = restart["h"][record], restart["x"][:]
if fault == "ignore restart":
    h = np.zeros_like(h)
if fault == "fragile" and np.ptp(h) > 1:
    sys.exit("too rough")
drift = 0 if fault == "ignore drift" else settings["drift"]
for _ in range(round(job["end"] - job["start"])):
    h = settings["decay"] * h + drift
if fault == "inexact":
    h = h + 0.05
if fault == "nan":
    h[3] = np.nan
if fault in ("mostly fill", "absurd"):
    h[2:] = 9.969209968386869e36 if fault == "mostly fill" else 1e35
records = {
    "no records": [],
    "wrong time": [(job["end"] - 0.5, h)],
    "newest first": [(job["end"], h), (job["start"], h + 100)],
}.get(fault, [(job["end"], h)])

with netCDF4.Dataset("scratch.nc", "w", format=settings["format"]) as restart:
    restart.createDimension("time", None)
    restart.createDimension("x", len(x))
    restart.createVariable("x", "f8", ("x",))[:] = x
    restart.createVariable("time", "f8", ("time",))
    restart.createVariable("g" if fault == "wrong name" else "h", "f8", ("time", "x"))
    for index, (moment, values) in enumerate(records):
        restart["time"][index] = moment
        restart["g" if fault == "wrong name" else "h"][index] = values

if fault == "truncate":
    os.truncate("scratch.nc", Path("scratch.nc").stat().st_size - 16)
if fault == "error file":
    Path("toy.err").write_text("the pump is dry")
if fault == "error line":
    print("FATAL: the pump is dry")
if fault == "late":
    subprocess.Popen(["sh", "-c", f"sleep 2; mv scratch.nc {writes}"])
    sys.exit(0)
if fault == "linked":
    Path("out_latest.nc").symlink_to(writes)
if fault == "stamped":
    with netCDF4.Dataset(shutil.copy("scratch.nc", "out_z_earlier.nc"), "r+") as earlier:
        earlier["time"][0], earlier["h"][0] = job["end"] - 0.5, h + 100
Path("scratch.nc").replace(writes)
