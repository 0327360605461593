# Lorenz-63 twin: 100 particles follow a truth whose errors are far from Gaussian between the readings.
model: {adapter: lorenz63}
time: {start: 0, end: 25, every: 0.25}
ensemble:
  size: 100
  seed: 1
  spread: {u: {std: 1.414}}
twin:
  spread: {u: {std: 1.414}}        # another truth for each seed
observations:
  - {variable: u, error: 1.414, cells: all}
scheme: particles                  # try enkf
output: {skip_cycles: 20}
