# Facet calibration as rapthor sets it: fast scalar phases with a tied core, then slow diagonal gains.
# `tools/bench Facets` makes its data. 9.25 MHz matches DP3's smoothness of 3 MHz at a step of 0.02.
input_ms:
  path: facets.ms
  weight_column: WEIGHT_SPECTRUM
  select_corr: [0, 3]
input_model:
  recipe: facets.ms.sky.lsm.html@dE
  smearing: false
output:
  gain_directory: Facets.qc
  overwrite: true
  flags: false
solver:
  terms: [fast, slow]
  iter_recipe: [150, 150, 150, 150]  # After one epoch, the chain is still moving.
fast:
  type: phase
  scalar: true
  time_interval: 4
  freq_interval: 2
  smooth_freq: 9.25MHz
  tie_antennas: ["CS*"]
  direction_dependent: true
  pinned_directions: []
slow:
  type: diag_complex
  time_interval: 76
  freq_interval: 2
  smooth_freq: 9.25MHz
  direction_dependent: true
  pinned_directions: []
