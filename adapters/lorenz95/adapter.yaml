# Lorenz (1996): 40 chaotic variables on a ring. Time is in the model's own unit.
script: model.py
args: ["{{ end }}", "{{ settings.forcing }}", "{{ settings.dt }}"]
setup: [["{{ python }}", "{{ adapter }}/make_initial.py", "{{ start }}", "{{ settings.forcing }}", "{{ settings.dt }}"]]
restart: {reads: initial.nc, writes: final.nc}
state: {u: {}}
periodic: {x: 40}
settings:
  forcing: 8
  dt: 0.025
