# Bench on the heat equation: 16 sensors find 1,024 temperatures, from a cold start and without the truth's source.
model: {adapter: heat}
time: {start: 0, end: 100, every: 1}
ensemble:
  seed: 1
  spread: {temp: {std: 0.122}}
model_error: {temp: {std: 0.122}}
twin:
  settings: {source: 0.75}
  initial: "{{ setup }}/warm.nc"
  model_error: {temp: {std: 0.061}}
observations:
  - variable: temp
    error: 0.122
    cells: {x: {start: 4, step: 8}, y: {start: 4, step: 8}}
    footprint: [[1, 2, 1], [2, 4, 2], [1, 2, 1]]
output: {skip_cycles: 50}
bench:
  schemes:
    - venkf
    - enkf
    - 3dvar
    - {name: ekf, linear: true, label: Kalman filter}
  sweep: {ensemble.size: [10, 20]}
  seeds: 3
