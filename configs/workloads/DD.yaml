# Gains in ten directions, each of five points, with the model predicted from a catalogue.
# Its data: mpical simulate directions.zarr --scene directions --antennas 64 --scans 1 --times 32 --channels 256
input_ms:
  path: directions.zarr
  weight_column: WEIGHT_SPECTRUM
  time_chunk: 8
  select_corr: [0, 3]
input_model:
  recipe: directions.zarr.sky.lsm.html@dE
output:
  gain_directory: DD.qc
  overwrite: true
  flags: false
solver:
  terms: [dE]
  iter_recipe: [50]
dE:
  type: diag_complex
  time_interval: 8
  freq_interval: 64
  direction_dependent: true
  pinned_directions: []
