# Self-calibration of a delay and a phase in each integration.
# Its data: mpical simulate delays.zarr --scene delays --antennas 64 --scans 4 --channels 256
input_ms:
  path: delays.zarr
  weight_column: WEIGHT_SPECTRUM
  time_chunk: 16
  select_corr: [0, 3]
input_model:
  recipe: MODEL_DATA
output:
  gain_directory: K.qc
  overwrite: true
  flags: false
solver:
  terms: [K]
  iter_recipe: [50]
K:
  type: delay_and_offset
  time_interval: 1
  freq_interval: 0
