# Images of a sloshing tank: five noisy pictures of its surface reveal how it was let go, as in Yang (2014).
model:
  adapter: shallow_water
  settings: {basin: tank, tank_depth: 0.1, tilt_x: 0.02, dt: 0.01, theta: 0.6, history_every: 0.04}
  history: history.nc
time: {start: 0, end: 0.2, every: 0.2}
ensemble:
  size: 32
  seed: 1
  spread: {h: {std: 0.015, length: 0.3m}}
twin:
  settings: {tilt_x: 0.1, tilt_y: 0.05}
  initial: "{{ setup }}/truth.nc"
observations:
  - {variable: h, cells: all, every: 0.04, error: 0.00098}
scheme:
  name: 4denvar
  iterations: 2
  update: perturbed                # with a localized covariance; or `transform`, with local ensembles
  localization: {radius: 2m}
