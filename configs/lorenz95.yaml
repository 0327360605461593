# Lorenz-95 twin: 10 members follow a chaotic truth, of which 24 of 40 variables are observed.
model: {adapter: lorenz95}
time: {start: 0, end: 50, every: 0.05}
ensemble:
  size: 10
  seed: 1
  spread: {u: {std: 1}}
model_error: {u: {std: 0.18205}}   # 0.05 of the climate's standard deviation, 3.641
twin:
  initial: "{{ setup }}/attractor.nc"
  spread: {u: {std: 1}}            # another truth for each seed
observations:
  - variable: u
    error: 0.54615                 # 0.15 of it
    cells:                         # the last three of every five
      x: [2, 3, 4, 7, 8, 9, 12, 13, 14, 17, 18, 19, 22, 23, 24, 27, 28, 29, 32, 33, 34, 37, 38, 39]
scheme: {name: venkf, localization: {radius: 12}}
output: {skip_cycles: 200}
