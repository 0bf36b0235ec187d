# Gain, delay and bandpass on the primary calibrator, whose model is known.
input_ms: {path: track.ms, weight_column: WEIGHT_SPECTRUM, select_fields: [0]}
input_model: {recipe: MODEL_DATA}
output: {gain_directory: primary.qc}
solver: {terms: [G, K, B], iter_recipe: [25, 25, 25], until_converged: true}
G: {type: diag_complex, time_interval: 0, freq_interval: 0}
K: {type: delay, time_interval: 0, freq_interval: 0}
B: {type: diag_complex, time_interval: 0, freq_interval: 1}
