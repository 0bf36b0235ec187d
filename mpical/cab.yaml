# `mpical help --stimela` writes this file from the schema.
cabs:
  mpical:
    info: Gain calibration for radio interferometers, distributed with MPI.
    command: '{current.launcher} mpical'
    dynamic_schema: mpical.config.cab.with_terms
    policies:
      key_value: true
      prefix: ''
      repeat: '[]'
      explicit_true: 'true'
      explicit_false: 'false'
    outputs:
      output.gain_directory:
        dtype: URI
        info: 'The folder for the solutions (the gain store), or an s3:// URL. Default: gains.qc.'
        required: false
    inputs:
      launcher:
        dtype: str
        default: ''
        info: What starts the ranks, such as 'mpirun -n 8'. Empty is one rank.
        policies:
          skip: true
      config:
        dtype: List[File]
        info: Configuration files, which the other parameters override.
        policies:
          positional_head: true
          repeat: list
          key_value: false
      input_ms.path:
        dtype: URI
        info: 'The Measurement Set, in casacore, zarr or MSv4 form. Zarr may be at s3://. Required. Default: empty.'
        writable: true
      input_ms.data_column:
        dtype: str
        info: 'The column of visibilities to calibrate. Default: DATA.'
      input_ms.weight_column:
        dtype: str
        info: 'A column of weights, such as WEIGHT_SPECTRUM. If this and sigma_column are empty, all weights are 1. Default: empty.'
      input_ms.sigma_column:
        dtype: str
        info: 'A column of noise levels, used as weights of 1/sigma^2. Default: empty.'
      input_ms.time_chunk:
        dtype: str
        info: 'Solve the data in chunks of this many integrations, or of a duration such as 300s. Solution intervals restart in each chunk. 0 sets no limit. Default: ''0''.'
      input_ms.freq_chunk:
        dtype: str
        info: 'Likewise in frequency: channels, or a bandwidth such as 64MHz. 0 sets no limit. Default: ''0''.'
      input_ms.group_by:
        dtype: List[str]
        info: 'Data that differ in these columns are solved separately. To combine scans, leave out SCAN_NUMBER and set the term''s respect_scan_boundaries to false. Choices: DATA_DESC_ID, FIELD_ID, SCAN_NUMBER. Default: [SCAN_NUMBER, FIELD_ID, DATA_DESC_ID].'
      input_ms.select_corr:
        dtype: List[Union[str, int]]
        info: 'Correlations to use, by name or position. A calibration takes XX or YY, both, or all four; and likewise for circular feeds. Default: empty.'
      input_ms.select_fields:
        dtype: List[Union[str, int]]
        info: 'Fields to use: names, patterns such as J19*, FIELD_IDs and ranges. Empty is all. Default: [].'
      input_ms.select_intents:
        dtype: List[str]
        info: 'Intents to use: words such as bandpass or target, or patterns. Empty is all. Default: [].'
      input_ms.select_scans:
        dtype: List[Union[str, int]]
        info: 'Scan numbers and ranges to use, such as [1~8, 12]. Empty is all. Default: [].'
      input_ms.select_times:
        dtype: List[str]
        info: 'Ranges of UTC to use, such as 2024/03/01/10:00:00~11:30:00. Empty is all. Default: [].'
      input_ms.select_ddids:
        dtype: List[Union[str, int]]
        info: 'DATA_DESC_IDs and ranges of them to use. Empty is all. Default: [].'
      input_ms.select_channels:
        dtype: List[str]
        info: 'Channels to use in each window, from 0, or frequencies. Ranges include both ends, as in [4~59, 62] or 1.3~1.4GHz, and 0:4~59 is of one DATA_DESC_ID. Empty is all. Default: [].'
      input_ms.select_antennas:
        dtype: List[Union[str, int]]
        info: 'Antennas or baselines to use, such as m00*, m001&m002, or !m005 for all but that. A calibration fits only these. Empty is all. Default: [].'
      input_ms.select_uv_range:
        dtype: List[Union[str, float]]
        info: 'Projected lengths to use, such as >150m, 1~20km or <45klambda; or both ends, in metres, with 0 for an open one. A calibration fits only these. Default: [0.0, 0.0].'
      input_ms.is_bda:
        dtype: bool
        info: 'The data are baseline-dependent averaged: solve their windows on one fine grid. Default: false.'
      input_model.recipe:
        dtype: str
        info: 'Columns, catalogues and model images. '':'' separates directions; within one, ''+'' adds and ''~'' subtracts, as in MODEL_DATA~PEEL:PEEL. ''@'' divides a sky model by tags, patches or regions, as in sky.lsm.html@dE, sky.txt@patches or image@facets.reg. Empty is an unpolarised 1 Jy source at the phase centre, and standard is the flux standard that lies there. A mapping gives fields their own recipes, by name, id or pattern, with ''*'' for the rest. Default: empty.'
      input_model.standard:
        dtype: List[str]
        info: 'The scale for the recipe standard, or several in order of preference. The last two are of polarisation. Empty picks by source and frequency. Choices: Hugo-Perley-2024, MeerKAT-2016, Perley-Butler-2013, Perley-Butler-2017, Reynolds-1994, Scaife-Heald-2012, Stevens-Reynolds-2016. Default: [].'
      input_model.beam:
        dtype: str
        info: 'FITS cubes of the primary beam, such as beam_(corr)_(reim).fits. Default: empty.'
      input_model.beam_l_axis:
        dtype: str
        info: 'The beam''s l axis; ''~'' flips it. Choices: L, M, X, Y, ~L, ~M, ~X, ~Y. Default: X.'
      input_model.beam_m_axis:
        dtype: str
        info: 'The beam''s m axis; ''~'' flips it. Choices: L, M, X, Y, ~L, ~M, ~X, ~Y. Default: Y.'
      input_model.invert_uvw:
        dtype: bool
        info: 'Predict with the phase exp(+2 pi i (ul + vm + w(n - 1))). False negates it. Default: true.'
      input_model.source_chunks:
        dtype: int
        info: 'Accepted for QuartiCal''s sake. It changes neither results nor memory. Default: 500.'
      input_model.apply_p_jones:
        dtype: bool
        info: 'Rotate the model by parallactic and feed angles. Default: false.'
      input_model.smearing:
        dtype: bool
        info: 'Predict the loss of amplitude over each integration and each channel. Unset is false, with a warning where the loss matters. Default: empty.'
      output.log_directory:
        dtype: str
        info: 'The folder for the log. Default: logs.qc.'
      output.backup_directory:
        dtype: str
        info: 'The folder in which the old flags are saved before a run changes them. Default: backups.qc.'
      output.log_to_terminal:
        dtype: bool
        info: 'Print the log as well as saving it. Default: true.'
      output.overwrite:
        dtype: bool
        info: 'Replace an existing gain store, once the new one is complete. Default: false.'
      output.resume:
        dtype: bool
        info: 'Continue a stopped run that had the same options and inputs, if there is one. Default: false.'
      output.steps:
        dtype: str
        info: 'Run only these of the steps, by name or number: one, or a range such as 3~5 or 3~. Default: empty.'
      output.report:
        dtype: str
        info: 'The HTML report to write after the last of the steps. Empty is none. Default: report.html.'
      output.products:
        dtype: List[str]
        info: 'Visibilities or weights to write. Choices: corrected_data, corrected_residual, corrected_weight, model_data, residual, weight. Default: empty.'
      output.columns:
        dtype: List[str]
        info: 'The column for each product. Default: empty.'
      output.split_path:
        dtype: str
        info: 'A new Measurement Set for the corrected data and their weights. With {field} in its name, as in calibrated/{field}.ms, there is one for each field. Default: empty.'
      output.average_time:
        dtype: str
        info: 'For split_path: the integrations to average, or a duration such as 16s. Default: ''1''.'
      output.average_freq:
        dtype: str
        info: 'For split_path: the channels to average, or a bandwidth such as 1MHz. Default: ''1''.'
      output.flags:
        dtype: bool
        info: 'Flag data that are bad, or have no good gain. Default: true.'
      output.apply_p_jones_inv:
        dtype: bool
        info: 'Correct the output visibilities for parallactic and feed angles. Default: false.'
      output.subtract_directions:
        dtype: List[int]
        info: 'The directions to subtract, for the residuals. Empty is all. Default: empty.'
      output.net_gains:
        dtype: List[Union[str, List[str]]]
        info: 'Terms to multiply into one gain at every time and channel, or several such lists. Default: empty.'
      output.compute_baseline_corrections:
        dtype: bool
        info: 'Store a correction for each chunk, baseline, channel and correlation. Default: false.'
      output.apply_baseline_corrections:
        dtype: bool
        info: 'Divide corrected_data by the baseline corrections. Default: false.'
      solver.terms:
        dtype: List[str]
        info: 'The names of the Jones terms, from the correlator to the sky. Each may have a section of its own. Default: [G].'
      solver.iter_recipe:
        dtype: List[int]
        info: 'The largest number of iterations for each term, in order. 0 applies a term without solving it. A longer list goes through the terms again; each pass is an epoch. Default: [25].'
      solver.until_converged:
        dtype: bool
        info: 'After iter_recipe, fit all the solved terms together until they converge. Default: false.'
      solver.max_epochs:
        dtype: int
        info: 'The limit on epochs for until_converged. Default: 50.'
      solver.propagate_flags:
        dtype: bool
        info: 'Flag the data whose gains are flagged. Default: true.'
      solver.robust:
        dtype: bool
        info: 'Reweight after each epoch, assuming Student''s t noise. Default: false.'
      solver.convergence_fraction:
        dtype: float
        info: 'Warn of chunks in which a smaller share of solutions converges. Default: 0.99.'
      solver.convergence_criteria:
        dtype: float
        info: 'A solution has converged once a step changes it by this fraction. Default: 1.0e-06.'
      solver.reference_antenna:
        dtype: Union[str, List[str]]
        info: 'CASA''s refant: an index or a name, a list of those in order of preference, or auto for the one nearest the array''s centre. Write name:5 for an antenna whose name is a number. Default: ''0''.'
      solver.threads:
        dtype: int
        info: 'Threads per rank, where mpi.threads is unset. Default: 1.'
      solver.collapse_chain:
        dtype: bool
        info: 'Accepted for QuartiCal''s sake. It changes neither results nor speed. Default: true.'
      mad_flags.enable:
        dtype: bool
        info: 'Flag outliers after solving. A rerun starts from those flags, and adds more. Default: false.'
      mad_flags.whitening:
        dtype: str
        info: 'Multiply residuals by the square root of the input (native) or robust weights. Choices: disabled, native, robust. Default: disabled.'
      mad_flags.threshold_bl:
        dtype: float
        info: 'The limit, in standard deviations of the baseline. 0 is off. Default: 5.0.'
      mad_flags.threshold_global:
        dtype: float
        info: 'The limit, in standard deviations of the chunk. 0 is off. Default: 10.0.'
      mad_flags.max_deviation:
        dtype: float
        info: 'Flag baselines whose noise stands this far from the others''. 0 is off. Default: 0.0.'
      mad_flags.use_off_diagonals:
        dtype: bool
        info: 'Test XY and YX, or RL and LR, too. Default: false.'
      mad_flags.use_model:
        dtype: bool
        info: 'False tests the corrected data in place of residuals, and needs no model. Default: true.'
      mpi.threads:
        dtype: int
        info: 'Threads per rank. 0 shares a node''s cores among its ranks. Empty is solver.threads. Default: empty.'
      mpi.memory_limit:
        dtype: str
        info: 'The memory limit for each rank, such as 2GB. Empty is a rank''s share of the smallest of the cgroup''s, SLURM''s and the machine''s limits. Default: empty.'
      mpi.locality:
        dtype: str
        info: 'Give each rank a contiguous part of the data, or keep each partition on one host, or deal tasks out by size alone. Choices: none, partition, storage. Default: storage.'
      mpi.pins:
        dtype: List[str]
        info: 'Hosts, each with partitions that only it may read, as `mpical plan` numbers them: [node1:0~3, node2:4]. Default: [].'
      mpi.trace:
        dtype: str
        info: 'A file for each rank''s timeline, which Perfetto opens. True puts it beside the log. Default: empty.'
      mpi.debug:
        dtype: bool
        info: 'Let every error through as a plain traceback, for pdb. Default: false.'
      mpi.only_task:
        dtype: int
        info: 'Solve just this task of `mpical plan`, and write nothing. Default: empty.'
      dask.threads:
        dtype: int
        info: 'Ignored. Default: empty.'
      dask.workers:
        dtype: int
        info: 'Ignored. Default: 1.'
      dask.address:
        dtype: str
        info: 'Ignored. Default: empty.'
      dask.scheduler:
        dtype: str
        info: 'Ignored. Default: threads.'
      dask.scheduler_plugin:
        dtype: bool
        info: 'Ignored. Default: true.'
