# Linear tides in a channel of 100 km, open to the sea at x = 0 and closed at its head.
script: model.py
args: [settings.json]
setup: [["{{ python }}", "{{ adapter }}/make_initial.py", "{{ start }}"]]
templates: {settings.json: settings.json.j2}
restart: {reads: initial.nc, writes: final.nc}
state: {h: {}, u: {}}
settings:
  depth: 20            # m
  friction_days: 0.06  # 1/f, the time in which friction alone would slow the flow by a factor e
  surge: 0             # m, added to the level at the mouth
  tide: ""             # a NOOS file with the level at the mouth, as {{ data }}/name or {{ experiment }}/name
  amplitude: 1.5       # m, of the sinusoidal M2 tide that stands in without such a file
  dt: 600              # s
  history: false       # also write history.nc, with the state after each step
