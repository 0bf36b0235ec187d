# A phase and a delay for each integration. Neither can change the flux scale.
input_ms:
  path: track.ms
  data_column: CORRECTED_DATA
  weight_column: CORRECTED_WEIGHT
  select_fields: [2]
input_model: {recipe: MODEL_DATA}
output: {gain_directory: selfcal.qc, products: [corrected_data], columns: [SELFCAL_DATA]}
solver: {terms: [K], iter_recipe: [25]}
K: {type: delay_and_offset, time_interval: 1, freq_interval: 0}
