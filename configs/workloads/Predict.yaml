# 400 points and 100 Gaussians, predicted into a column. tools/bench makes the catalogue.
# Its data: mpical simulate directions.zarr --scene directions --antennas 64 --scans 1 --times 32 --channels 256
input_ms:
  path: directions.zarr
  weight_column: WEIGHT_SPECTRUM
  time_chunk: 1
input_model:
  recipe: crowded.lsm.html
output:
  gain_directory: Predict.qc
  overwrite: true
  flags: false
  products: [model_data]
  columns: [PREDICTED]
solver:
  terms: [G]
  iter_recipe: [0]
G:
  type: diag_complex
  time_interval: 0
  freq_interval: 0
