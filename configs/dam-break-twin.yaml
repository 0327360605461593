# Dam-break twin: eight gauges, each on its own irregular clock, watch another reservoir drain over a rougher bed.
model: {adapter: shallow_water}
time: {start: 0, end: 30, every: observations}
ensemble:
  size: 12
  seed: 1
  spread: {h: {fraction: 0.1, length: 5m}}
model_error:
  h: {std: 0.00005, fraction: 0.008, length: 0.5m}
  u: {std: 0.001, fraction: 0.05, length: 2m}    # the friction is wrong
twin:
  settings: {manning: 0.015}
  spread: {h: {fraction: 0.1, length: 5m}}
observations:
  - variable: h
    error: 0.001
    every: 1.4
    jitter: 0.45
    stations:                      # the dam stands at x = 8.5
      gauge 1: {x: 0.0625, y: 0.7}
      gauge 2: {x: 4.5, y: 0.7}
      gauge 3: {x: 8.4375, y: 0.3}
      gauge 4: {x: 8.5625, y: 0.3}
      gauge 5: {x: 11.0, y: 0.375}
      gauge 6: {x: 13.5, y: 0.575}
      gauge 7: {x: 16.0, y: 0.7}
      gauge 8: {x: 18.5, y: 0.7}
scheme: {name: venkf, localization: {radius: 4m}}
