# Heat conduction in a unit square with cold walls, on 32 × 32 cells. Time counts explicit steps of h²/5.
script: model.py
args: ["{{ end }}", "{{ settings.source }}"]
setup: [["{{ python }}", "{{ adapter }}/make_initial.py", "{{ start }}"]]
restart: {reads: initial.nc, writes: final.nc}
state: {temp: {}}
settings:
  source: 0            # the strength of a heat source of width 0.1 at (2/9, 2/9)
