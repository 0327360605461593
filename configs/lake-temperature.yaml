# Lake twin in Fortran: noisy temperatures in every cell correct a model whose weather is too cold and too windy.
model:
  adapter: coherens_style
  state: [temp]
time: {start: 2009-05-15T12:00Z, end: 2009-05-20T12:00Z, every: 6h}
ensemble: {size: 20, seed: 1}
model_error:
  temp: {std: 0.23, length: 2.1km, layers: 11}   # from `dacoupler tune`
twin:
  settings: {air_temp: 7.5, sunlight: 680, wind_speed: 3.5, wind_direction: 270}
observations:
  - {variable: temp, cells: all, error: 0.739}   # a variance of 0.546
scheme: {name: venkf}
output: {skip_cycles: 10}
