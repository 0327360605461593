# A dense layer that flows over a hill, in one dimension and without friction. Times are plain seconds.
script: model.py
args: ["{{ end }}", "{{ settings.inflow }}", "{{ settings.outflow_depth }}"]
setup: [["{{ python }}", "{{ adapter }}/make_initial.py", "{{ start }}", "{{ settings.inflow }}", "{{ settings.outflow_depth }}"]]
restart: {reads: initial.nc, writes: final.nc}
history: history.nc
backward: {inflow: inflow}   # it can run with end < start, and then writes the inflow that it arrives at
state:
  h: {min: 1}
  u: {}
settings:
  inflow: 4.4                # m/s at x = 0
  outflow_depth: 154         # m at x = 2500 m
