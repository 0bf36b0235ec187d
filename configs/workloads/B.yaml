# One bandpass for each scan.
# Its data: mpical simulate calibrator.zarr --scene calibrator --antennas 64 --scans 4 --channels 256
input_ms:
  path: calibrator.zarr
  weight_column: WEIGHT_SPECTRUM
  time_chunk: 0
input_model:
  recipe: MODEL_DATA
output:
  gain_directory: B.qc
  overwrite: true
  flags: false
solver:
  terms: [B]
  iter_recipe: [50]
B:
  type: diag_complex
  time_interval: 0
  freq_interval: 1
