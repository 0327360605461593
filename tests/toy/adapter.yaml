script: model.py
templates: {job.json: job.json.j2}
restart: {reads: in.nc, writes: out.nc}
state: {h: {}}
grace: 0
settings:
  {decay: 0.9, drift: 0, reads: in.nc, writes: out.nc, format: NETCDF3_CLASSIC, trace: "", pause: 0,
   fault: "", member: "001", cycle: 2, unless: "", once: false, pids: "", label: ""}
