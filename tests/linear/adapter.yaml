script: model.py
args: ["{{ start }}", "{{ end }}", "{{ settings | tojson }}"]
restart: {reads: in.nc, writes: out.nc}
state: {h: {}}
backward: true
grace: 0
retries: 0
settings: {drift: 0, idle: 0, datum: 0, response: linear, fails_above: 1.0e+9, stop_at: ""}
