# Bench on the standard Lorenz-95 variant (Sakov and Oke 2008), each filter with its usual settings.
model:
  adapter: lorenz95
  settings: {dt: 0.05}
time: {start: 0, end: 12.5, every: 0.05}
ensemble:
  seed: 1
  initial: "{{ setup }}/attractor.nc"
  spread: {u: {std: 0.3}}
twin:
  spread: {u: {std: 0.3}}
observations:
  - {variable: u, error: 1, cells: all}
output: {skip_cycles: 100}
bench:
  schemes:
    - {name: enkf, inflation: 1.06, set: {ensemble.size: 40}, label: EnKF}
    - {name: denkf, inflation: 1.01, set: {ensemble.size: 40}, label: DEnKF}
    - {name: etkf, inflation: 1.013, set: {ensemble.size: 24}, label: ETKF}
    - {name: etkf, inflation: 1.04, localization: {radius: 14.56}, set: {ensemble.size: 7}, label: LETKF}
    - {name: etkf, inflation: adaptive, localization: {radius: 14.56}, set: {ensemble.size: 7}, label: adaptive LETKF}
  seeds: 2
