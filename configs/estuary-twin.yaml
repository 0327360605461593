# Estuary twin: three gauges reveal a surge that the model does not know of; a fourth judges the result.
model: {adapter: estuary}
time: {start: 2020-01-01T00:00Z, end: 2020-01-02T00:00Z, every: 20min}
ensemble:
  size: 20
  seed: 1
  spread: {h: {std: 0.1, length: 30km}}
model_error: {h: {std: 0.02, length: 30km}}
parameters:
  surge: {std: 0.5, timescale: 6h}
twin:                              # the truth is deeper than the model, and has a random surge
  settings: {depth: 22}
  parameters:
    surge: {std: 0.5, timescale: 6h}
observations:
  - variable: h
    error: 0.05
    stations:
      Mouth: {x: 10000}
      Harbour: {x: 40000}
      Narrows: {x: 65000}
      Head: {x: 95000}
    withhold: [Narrows]
scheme: {name: venkf}
