# Lake twin in Fortran: current meters correct a model whose wind comes from the wrong side.
model:
  adapter: coherens_style
  state: [uvel, vvel]              # the transports follow them
  vectors: {current: {x: uvel, y: vvel}}
time: {start: 2009-05-15T12:00Z, end: 2009-05-16T12:00Z, every: 30min}
ensemble: {size: 12, seed: 1}
parameters:
  wind_direction: {std: 40}
model_error:
  uvel: {std: 0.0002, length: 3km, layers: 3}
  vvel: {std: 0.0003, length: 3km, layers: 3}
twin:
  settings: {wind_direction: 285}
observations:
  - &meters
    variable: current.east
    error: 0.002
    depth: 2
    stations: {North: {x: 4500, y: 20500}, Trench: {x: 5500, y: 14500}, East: {x: 9000, y: 11500}, South: {x: 7500, y: 5500}}
    withhold: [East]
  - {<<: *meters, variable: current.north}
scheme: {name: venkf}
output: {skip_cycles: 6}
