# Interpolate the calibrators' gains onto the target, and apply them. No model is read.
input_ms: {path: track.ms, weight_column: WEIGHT_SPECTRUM, select_fields: [2]}
output:
  gain_directory: transfer.qc
  products: [corrected_data, corrected_weight]
  columns: [CORRECTED_DATA, CORRECTED_WEIGHT]
solver: {terms: [G, K, B], iter_recipe: [0, 0, 0]}
G: {type: diag_complex, time_interval: 1, freq_interval: 32, load_from: scaled.qc/G}
K: {type: delay, time_interval: 0, freq_interval: 0, load_from: primary.qc/K}
B: {type: diag_complex, time_interval: 0, freq_interval: 1, load_from: primary.qc/B}
