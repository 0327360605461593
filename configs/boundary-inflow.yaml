# A boundary condition from two anemometers: the inflow of a layer over a hill, as in Defforge et al. (2018).
model:
  adapter: shallow_layer
  settings: {inflow: 4.4}          # the first guess
time: {start: 0, end: 30, every: 30}
ensemble: {size: 2, seed: 1}
parameters:
  inflow: {std: 1}
twin:
  settings: {inflow: 5.5}
observations:
  - variable: u
    error: 0.001
    noise: false                   # exact readings; try `noise: true` with `error: 0.5`
    every: 3
    stations:
      Windward: {x: 625}
      Lee: {x: 1875}
scheme: {name: ienks}              # or 4dvar, or bfn
bench:
  schemes: [ienks, 4dvar, bfn]
