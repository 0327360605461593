# Lake twin in Fortran: cloudy satellite images correct the suspended matter, and a station at 1 m judges the result.
model:
  adapter: coherens_style
  state: [cvol]
  setup:                           # the adapter's two steps, and one that photographs the truth
    - [make, -f, "{{ adapter }}/Makefile"]
    - ["{{ python }}", "{{ adapter }}/make_lake.py", "{{ start }}", "{{ settings | tojson }}"]
    - ["{{ python }}", "{{ adapter }}/make_images.py", "{{ start }}", "{{ truth | tojson }}",
       2009-06-01T12:00, 2009-06-08T12:00, 2009-06-18T12:00, 2009-06-21T12:00, 2009-06-26T12:00, 2009-07-06T12:00]
time: {start: 2009-05-16T12:00Z, end: 2009-07-07T12:00Z, every: 1d}
ensemble: {size: 10, seed: 1}
model_error:
  cvol: {fraction: 0.1, length: 5km}
parameters:
  settling_speed: {std: 0.1, min: 0.02}
twin:
  settings: {settling_speed: 0.2, river_tsm: 45, wind_direction: 245}
observations:
  - file: "{{ setup }}/images.nc"
    draw: false                    # the images show the truth already
    variable: cvol
    value: (turbidity - 0.0449) / 1.09 - chlorophyll / 10
    error: 0.35
  - variable: cvol
    error: 0.2
    every: 1h
    stations: {Buoy: {x: 6500, y: 18500, depth: 1}}
    withhold: [Buoy]
scheme: {name: venkf}
