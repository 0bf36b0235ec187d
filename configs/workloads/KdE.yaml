# Self-calibration, with a separate gain towards one bright source.
# Its data: mpical simulate selfcal.zarr --scene selfcal --antennas 64 --scans 4 --channels 256
input_ms:
  path: selfcal.zarr
  weight_column: WEIGHT_SPECTRUM
  time_chunk: 16
  select_corr: [0, 3]
input_model:
  recipe: "MODEL_DATA~PEEL:PEEL"
output:
  gain_directory: KdE.qc
  overwrite: true
  flags: false
solver:
  terms: [K, dE]
  iter_recipe: [25, 25, 10, 10, 10, 10]
K:
  type: delay_and_offset
  time_interval: 1
  freq_interval: 0
dE:
  type: diag_complex
  time_interval: 16
  freq_interval: 128
  direction_dependent: true
