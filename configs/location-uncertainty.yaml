# The variance of unresolved motion on 100 cells, estimated from hourly surfaces of a truth on 400.
model:
  adapter: location_uncertainty
  settings: {variance: 2.0e+5}
time: {start: 0, end: 64800, every: 64800}
ensemble: {size: 6, seed: 1}
parameters:
  variance: {std: 1, log: true}
twin:
  settings: {variance: 0, refine: true}
observations:
  - {variable: h, error: 10, cells: all, every: 3600}
scheme: {name: 4denvar, iterations: 8}
