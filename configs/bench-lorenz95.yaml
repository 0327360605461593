# Bench on Lorenz-95 as in Amour (2016): the published VEnKF, the direct one and the EnKF, with few members.
model: {adapter: lorenz95}
time: {start: 0, end: 12.5, every: 0.05}
ensemble:
  seed: 1
  spread: {u: {std: 1}}
model_error: {u: {std: 0.18205}}   # 0.05 of the climate's standard deviation, 3.641
twin:
  initial: "{{ setup }}/attractor.nc"
  spread: {u: {std: 1}}
observations:
  - variable: u
    error: 0.54615                 # 0.15 of it
    cells:                         # the last three of every five
      x: [2, 3, 4, 7, 8, 9, 12, 13, 14, 17, 18, 19, 22, 23, 24, 27, 28, 29, 32, 33, 34, 37, 38, 39]
output: {skip_cycles: 100}
bench:
  schemes:
    - {name: venkf, localization: {radius: 12}}
    - venkf
    - {name: venkf, solver: lbfgs, iterations: 20, pairs: 20, label: venkf lbfgs}
    - enkf
  sweep: {ensemble.size: [10, 20]}
  seeds: 2
