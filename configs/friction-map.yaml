# A map of friction: the velocities in a shallow, sloshing tank reveal where its bed is rough.
model:
  adapter: shallow_water
  settings: {basin: tank, tank_depth: 0.02, tilt_x: 0.02, dt: 0.05, theta: 0.6, manning: 0.03, manning_map: true}
  state: {h: {}, u: {}, v: {}, manning: {min: 0.001}}
time: {start: 0, end: 4, every: 0.5}
ensemble: {size: 30, seed: 1}
parameters:
  manning: {std: 0.25, log: true, length: 0.15m}
twin:
  spread: {manning: {fraction: 0.25, length: 0.15m}}
observations:
  - {variable: u, cells: all, error: 0.001}
scheme: {name: 4denvar, localization: {radius: 0.8m}}
