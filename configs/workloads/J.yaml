# A full Jones term.
# Its data: mpical simulate jones.zarr --scene jones --antennas 64 --scans 4 --channels 256
input_ms:
  path: jones.zarr
  weight_column: WEIGHT_SPECTRUM
  time_chunk: 16
input_model:
  recipe: MODEL_DATA
output:
  gain_directory: J.qc
  overwrite: true
  flags: false
solver:
  terms: [J]
  iter_recipe: [50]
J:
  type: complex
  time_interval: 4
  freq_interval: 32
