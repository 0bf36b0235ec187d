# A gain for each scan of both calibrators, with the delay and the bandpass held.
input_ms: {path: track.ms, weight_column: WEIGHT_SPECTRUM, select_fields: [0, 1]}
input_model: {recipe: MODEL_DATA}
output: {gain_directory: gains.qc}
solver: {terms: [G, K, B], iter_recipe: [25, 0, 0]}
G: {type: diag_complex, time_interval: 0, freq_interval: 32, min_snr: 5}
K: {type: delay, time_interval: 0, freq_interval: 0, load_from: primary.qc/K}
B: {type: diag_complex, time_interval: 0, freq_interval: 1, load_from: primary.qc/B}
