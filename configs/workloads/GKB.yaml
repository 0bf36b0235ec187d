# A gain, a delay and a bandpass for each scan of a calibrator.
# Its data: mpical simulate calibrator.zarr --scene calibrator --antennas 64 --scans 4 --channels 256
input_ms:
  path: calibrator.zarr
  weight_column: WEIGHT_SPECTRUM
  time_chunk: 0
input_model:
  recipe: MODEL_DATA
output:
  gain_directory: GKB.qc
  overwrite: true
  flags: false
solver:
  terms: [G, K, B]
  iter_recipe: [25, 25, 25, 25, 25, 25]
G:
  type: diag_complex
  time_interval: 0
  freq_interval: 0
K:
  type: delay
  time_interval: 0
  freq_interval: 0
  initial_estimate: true
B:
  type: diag_complex
  time_interval: 0
  freq_interval: 1
