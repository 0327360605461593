# Calibration on the real Scheldt tide: the channel's depth and friction, from two days of readings in one window.
model:
  adapter: estuary
  settings: {tide: "{{ data }}/tide_cadzand.txt", history: true}
  history: history.nc              # so that each reading is compared with the model at its own time
time: {start: 2013-12-05T00:00Z, end: 2013-12-07T00:00Z, every: 2d}
ensemble: {size: 6, seed: 1}
parameters:
  depth: {std: 0.5, log: true}
  friction_days: {std: 0.5, log: true}
observations:
  - file:
      - "{{ data }}/tide_vlissingen.txt"
      - "{{ data }}/tide_terneuzen.txt"
      - "{{ data }}/tide_hansweert.txt"
      - "{{ data }}/tide_bath.txt"
    variable: h
    error: 0.3                     # mostly what so crude a model cannot represent
    stations:                      # at cells 25, 50, 75 and 99
      Vlissingen: {x: 24875.62}
      Terneuzen: {x: 49751.24}
      Hansweert: {x: 74626.87}
      Bath: {x: 98507.46}
    withhold: []                   # try [Terneuzen]
scheme: {name: ienks}
data:                              # Rijkswaterstaat (MATROOS)
  url: https://raw.githubusercontent.com/AntoinePomari/DataAssimilation_PomariVillar_Project/aa0b55ce30d98173a150346fdb68a6f5b0ac6990
  files:
    tide_cadzand.txt: daa74837eb1475be2c4865b0b9a6c451d6ed19e6b3ba04de0e8e6f6ed452a50a
    tide_vlissingen.txt: 3e5608a2c84a85d7207eb75b8013e4deeb170c8421ebb6a827e1268b1be3b942
    tide_terneuzen.txt: 36663ee6886e813e11b168c9acbc11cd2a8114bc4675cbbafd0b9de753c5319c
    tide_hansweert.txt: b9348c781fd86f3412296d543ac578c338ad2eb52768764818eeb7577497460b
    tide_bath.txt: 1b23bcabb19b570d91d571deea7f6e833ef1c6e8e38c6b266a1fcd2738cb3848
