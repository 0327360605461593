# Lorenz (1963): three chaotic variables. Time is in the model's own unit.
script: model.py
args: ["{{ end }}", "{{ settings.sigma }}", "{{ settings.rho }}", "{{ settings.beta }}", "{{ settings.dt }}"]
setup: [["{{ python }}", "{{ adapter }}/make_initial.py", "{{ start }}"]]
restart:
  reads: initial.txt
  writes: final.txt
  format: text
  variables:
    time: {line: 1}
    u: {line: 2, dimensions: {x: 3}}
state: {u: {}}
settings:
  sigma: 10
  rho: 28
  beta: 2.6666666666666665
  dt: 0.01
