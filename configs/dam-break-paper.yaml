# The dam break as Amour et al. (2013) assimilated it: L-BFGS, 75 members, readings made dense in time and space.
model:
  adapter: shallow_water
  state: {h: {conserve: true}, u: {}, v: {}}   # or else noise on the dry bed is clipped into water
time: {start: 0, end: 62.418, every: 0.103}
ensemble: {size: 75, seed: 1}
model_error: {h: {std: 0.0011}, u: {std: 0.0011}, v: {std: 0.0011}}
observations:
  - file: "{{ data }}/loc*.txt"
    columns: {time: 1, value: 2}
    variable: h
    error: 0.001
    stations:                      # named after their files; the dam stands at x = 8.5
      loc1: {x: 0.0625, y: 0.7}
      loc2: {x: 4.5, y: 0.7}
      loc3: {x: 8.4375, y: 0.3}
      loc4: {x: 8.5625, y: 0.3}
      loc5: {x: 11.0, y: 0.375}
      loc6: {x: 13.5, y: 0.575}
      loc8: {x: 18.5, y: 0.7}
    withhold: []                   # try [loc5]
    interpolate: pchip
    gaussian_mask: {size: 9, decay: {x: 0.2, y: 0.05}}
scheme: {name: venkf, solver: lbfgs, iterations: 25, pairs: 25}
data:                              # Bellos et al. (1992), as digitized by Martin and Gorelick (2005)
  url: https://raw.githubusercontent.com/nmartin198/MOD_FreeSurf2D/8a5436dc52066aa41f1bc1f16409a67f5525f374/Examples/DamBreak
  files:
    loc1.txt: 1f1d88441ed268bec64ac8712236ce0ee8ee7c67a782f4244bfa2ab410251dd5
    loc2.txt: 0cfeac6b26681b70c0353d4f86db27c6628a9acdf2caa50c517b84243aebf7d0
    loc3.txt: 9a2cb72015a78fc11cf879ff6e53d025af27c99c79261e2f105f66fbe85ecc2c
    loc4.txt: ee5c9460ff5b3cdb1490cc0236d5c45994bbeb31dbc5949e53a2abd2cbbc3b0a
    loc5.txt: 0bf69d7f4ab5c07d2803d8dec0943c9bc3f460362df5e0cfe414339c78e7977f
    loc6.txt: d9886d26ead58ab98deb140150e9b7e9ef3ed185fc23764ededba9b55363611f
    loc8.txt: c1d1a3450e593443943f1152dc50647441e173cb5b93e9e81a3c0db543e6b687
