# The Western Scheldt in the storm of December 2013, corrected with four real tide gauges.
# The model is driven by the astronomical tide alone. The error settings were chosen on this storm.
model:
  adapter: estuary
  settings: {tide: "{{ data }}/tide_cadzand.txt"}
time: {start: 2013-12-05T00:00Z, end: 2013-12-07T00:00Z, every: 10min}
ensemble: {size: 20, seed: 1}
model_error: {h: {std: 0.1, length: 30km}}
parameters:
  surge: {std: 0.5, timescale: 6h}
observations:
  - file: "{{ data }}/waterlevel_*.txt"
    variable: h
    error: 0.1
    stations:                      # at cells 25, 50, 75 and 99
      Vlissingen: {x: 24875.62}
      Terneuzen: {x: 49751.24}
      Hansweert: {x: 74626.87}
      Bath: {x: 98507.46}
    withhold: []                   # try [Terneuzen]
scheme: {name: venkf}
forecasts: {every_cycles: 19, leads: [1h, 3h, 6h]}   # every 3 h 10 min, so that they meet all phases of the tide
data:                              # Rijkswaterstaat (MATROOS)
  url: https://raw.githubusercontent.com/AntoinePomari/DataAssimilation_PomariVillar_Project/aa0b55ce30d98173a150346fdb68a6f5b0ac6990
  files:
    tide_cadzand.txt: daa74837eb1475be2c4865b0b9a6c451d6ed19e6b3ba04de0e8e6f6ed452a50a
    waterlevel_vlissingen.txt: e2608534ad2c1b9990ffabf7a3053dffa1e25b8496996b2df2491c2059ddb62a
    waterlevel_terneuzen.txt: 273c33eebd1cf0c88fb1baffbdb48319cfd04b8a264600cb8ab318125d4d7ab1
    waterlevel_hansweert.txt: 11b80eb7944dfced1670095aa797644eda45c0ad51a97325e38f4ccd8848deb2
    waterlevel_bath.txt: 9dc210dbba1158436e80b5d626c79da32437b72d1a59f105c1c06c6c31278716
