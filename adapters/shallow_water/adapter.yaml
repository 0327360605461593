# Depth-averaged shallow-water flow with wetting and drying. Times are plain seconds, lengths are metres.
# For a basin of your own, supply grid.nc and initial.nc in the layout that swe_files.py describes.
script: model.py
args: [settings.json]
setup: [["{{ python }}", "{{ adapter }}/make_basin.py", "{{ settings | tojson }}", "{{ truth | tojson }}"]]
templates: {settings.json: settings.json.j2}
link: ["{{ setup }}/grid.nc"]
restart: {reads: initial.nc, writes: final.nc}
grid: "{{ setup }}/grid.nc"
state:
  h: {min: 0, mask: wet}
  u: {mask: wet_u}
  v: {mask: wet_v}
settings:
  basin: flume            # what the setup builds: `flume` (a dam break) or `tank` (a tilted surface let go)
  dt: 0.103               # s; steps end on its multiples, and are divided where the flow is fast
  theta: 0.8              # implicitness of the free surface, 0.5 to 1; near 0.5 waves are undamped and bores ring
  manning: 0.010          # s/m^(1/3); a field `manning` in the restart takes precedence
  manning_map: false      # have the setup write that field, so that it can be estimated
  history_every: 0        # s; if above 0, also write history.nc, with the state at the multiples of this
  gravity: 9.81           # m/s²
  courant: 0.9            # the share of a cell that water may cross in one substep, at most 1
  dry_depth: 1.0e-5       # m; no water passes a face that is shallower
  reservoir_depth: 0.15   # flume: m of water at the dam
  closed: false           # flume: a wall instead of the outfall at the far end
  tank_depth: 0.05        # tank: mean depth in m
  tilt_x: 0.02            # tank: slope of the initial surface along the tank
  tilt_y: 0.0             # tank: the same across it
