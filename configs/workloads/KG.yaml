# Polarised self-calibration: delays, then a full Jones term, then corrected data and flags.
# Its data: mpical simulate polarised.zarr --scene polarised --antennas 64 --scans 4 --channels 256
input_ms:
  path: polarised.zarr
  weight_column: WEIGHT_SPECTRUM
  time_chunk: 16
input_model:
  recipe: MODEL_DATA
output:
  gain_directory: KG.qc
  overwrite: true
  products: [corrected_data]
  columns: [CORRECTED_DATA]
solver:
  terms: [K, G]
  iter_recipe: [25, 25]
K:
  type: delay_and_offset
  time_interval: 1
  freq_interval: 0
G:
  type: complex
  time_interval: 4
  freq_interval: 32
