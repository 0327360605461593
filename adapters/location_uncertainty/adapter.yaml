# Shallow water along a channel, under location uncertainty (Yang 2014). Times are plain seconds, lengths are metres.
script: model.py
args: ["{{ end }}", "{{ settings.variance }}", "{{ settings.refine }}", "{{ settings.dt }}", "{{ settings.history_every }}"]
setup: [["{{ python }}", "{{ adapter }}/make_initial.py", "{{ start }}", "{{ settings.surface }}"]]
restart: {reads: initial.nc, writes: final.nc}
history: history.nc
state: {h: {min: 1}, hu: {}}
settings:
  variance: 0             # a, in m²/s: the variance of the motion that the grid does not resolve, per unit of time
  refine: false           # compute on the restart's four times finer grid, as a truth does; h and hu are then its means
  dt: 120                 # s, on the coarse grid
  history_every: 3600     # s
  surface: 0              # the seed of the bumps on the initial surface
