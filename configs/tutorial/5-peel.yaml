# Give the source in PEEL a gain of its own, and subtract it through that gain.
input_ms:
  path: track.ms
  data_column: CORRECTED_DATA
  weight_column: CORRECTED_WEIGHT
  select_fields: [2]
input_model: {recipe: "MODEL_DATA~PEEL:PEEL"}
output:
  gain_directory: peel.qc
  products: [corrected_residual]
  columns: [PEELED_DATA]
  subtract_directions: [1]
mad_flags: {enable: true, whitening: native}
solver: {terms: [K, dE], iter_recipe: [25, 25], until_converged: true}
K: {type: delay_and_offset, time_interval: 1, freq_interval: 0, load_from: selfcal.qc/K}
dE: {type: diag_complex, direction_dependent: true, time_interval: 0, freq_interval: 0}
