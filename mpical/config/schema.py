"""Every option, with its type, default and meaning. Validation and help are made from this.

The docstring below an option is its help, which `describe.options` reads from this source.
"""

import re
from typing import Annotated, Any, Literal

from msgspec import Meta, Struct, field

Index = Annotated[int, Meta(ge=0)]
Axis = Literal["X", "~X", "Y", "~Y", "L", "~L", "M", "~M"]
Product = Literal[
    "corrected_data", "corrected_residual", "residual", "weight", "corrected_weight", "model_data"
]
Scale = Literal[
    "Perley-Butler-2017",
    "Scaife-Heald-2012",
    "Stevens-Reynolds-2016",
    "Reynolds-1994",
    "MeerKAT-2016",
    "Hugo-Perley-2024",
    "Perley-Butler-2013",
]
PartitionKey = Literal["SCAN_NUMBER", "FIELD_ID", "DATA_DESC_ID"]
PARTITION_KEYS: tuple[PartitionKey, ...] = ("SCAN_NUMBER", "FIELD_ID", "DATA_DESC_ID")

STORED_TYPE = ""
"""The type of a term that is to have that of its load_from, until the plan has read that."""


class InputMs(Struct):
    """The Measurement Set, and the part of it to calibrate."""

    path: str | None = None
    """The Measurement Set, in casacore, zarr or MSv4 form. Zarr may be at s3://. Required."""
    data_column: str = "DATA"
    """The column of visibilities to calibrate."""
    weight_column: str | None = None
    """A column of weights, such as WEIGHT_SPECTRUM. If this and sigma_column are empty, all weights
    are 1."""
    sigma_column: str | None = None
    """A column of noise levels, used as weights of 1/sigma^2."""
    time_chunk: str = "0"
    """Solve the data in chunks of this many integrations, or of a duration such as 300s. Solution
    intervals restart in each chunk. 0 sets no limit."""
    freq_chunk: str = "0"
    """Likewise in frequency: channels, or a bandwidth such as 64MHz. 0 sets no limit."""
    group_by: list[PartitionKey] = field(default_factory=lambda: list(PARTITION_KEYS))
    """Data that differ in these columns are solved separately. To combine scans, leave out
    SCAN_NUMBER and set the term's respect_scan_boundaries to false."""
    select_corr: list[str | int] | None = None
    """Correlations to use, by name or position. A calibration takes XX or YY, both, or all four;
    and likewise for circular feeds."""
    select_fields: list[str | int] = []
    """Fields to use: names, patterns such as J19*, FIELD_IDs and ranges. Empty is all."""
    select_intents: list[str] = []
    """Intents to use: words such as bandpass or target, or patterns. Empty is all."""
    select_scans: list[str | int] = []
    """Scan numbers and ranges to use, such as [1~8, 12]. Empty is all."""
    select_times: list[str] = []
    """Ranges of UTC to use, such as 2024/03/01/10:00:00~11:30:00. Empty is all."""
    select_ddids: list[str | int] = []
    """DATA_DESC_IDs and ranges of them to use. Empty is all."""
    select_channels: list[str] = []
    """Channels to use in each window, from 0, or frequencies. Ranges include both ends, as in
    [4~59, 62] or 1.3~1.4GHz, and 0:4~59 is of one DATA_DESC_ID. Empty is all."""
    select_antennas: list[str | int] = []
    """Antennas or baselines to use, such as m00*, m001&m002, or !m005 for all but that. A
    calibration fits only these. Empty is all."""
    select_uv_range: Annotated[list[str | float], Meta(max_length=2)] = field(
        default_factory=lambda: [0.0, 0.0]
    )
    """Projected lengths to use, such as >150m, 1~20km or <45klambda; or both ends, in metres, with
    0 for an open one. A calibration fits only these."""
    is_bda: bool = False
    """The data are baseline-dependent averaged: solve their windows on one fine grid."""

    def __post_init__(self) -> None:
        """Plain numbers, which are loaded as text, become numbers again."""
        for name in ("select_corr", "select_fields", "select_scans", "select_ddids"):
            if items := getattr(self, name):
                setattr(self, name, [_plain_number(item, int) for item in items])
        self.select_uv_range = [_plain_number(end, float) for end in self.select_uv_range]


def _plain_number(item: Any, kind: type) -> Any:
    pattern = r"0|[1-9]\d{0,8}" if kind is int else r"\d{1,12}\.?\d*"
    return kind(item) if re.fullmatch(pattern, str(item)) else item


class InputModel(Struct):
    """The model visibilities."""

    recipe: str | dict[str, str | None] | None = None
    """Columns, catalogues and model images. ':' separates directions; within one, '+' adds and '~'
    subtracts, as in MODEL_DATA~PEEL:PEEL. '@' divides a sky model by tags, patches or regions, as
    in sky.lsm.html@dE, sky.txt@patches or image@facets.reg. Empty is an unpolarised 1 Jy source at
    the phase centre, and standard is the flux standard that lies there. A mapping gives fields
    their own recipes, by name, id or pattern, with '*' for the rest."""
    standard: list[Scale] = []
    """The scale for the recipe standard, or several in order of preference. The last two are of
    polarisation. Empty picks by source and frequency."""
    beam: str | None = None
    """FITS cubes of the primary beam, such as beam_$(corr)_$(reim).fits."""
    beam_l_axis: Axis = "X"
    """The beam's l axis; '~' flips it."""
    beam_m_axis: Axis = "Y"
    """The beam's m axis; '~' flips it."""
    invert_uvw: bool = True
    """Predict with the phase exp(+2 pi i (ul + vm + w(n - 1))). False negates it."""
    source_chunks: Annotated[int, Meta(ge=1)] = 500
    """Accepted for QuartiCal's sake. It changes neither results nor memory."""
    apply_p_jones: bool = False
    """Rotate the model by parallactic and feed angles."""
    smearing: bool | None = None
    """Predict the loss of amplitude over each integration and each channel. Unset is false, with a
    warning where the loss matters."""


class OutputOptions(Struct):
    """What is written, and where."""

    gain_directory: str = "gains.qc"
    """The folder for the solutions (the gain store), or an s3:// URL."""
    log_directory: str = "logs.qc"
    """The folder for the log."""
    backup_directory: str = "backups.qc"
    """The folder in which the old flags are saved before a run changes them."""
    log_to_terminal: bool = True
    """Print the log as well as saving it."""
    overwrite: bool = False
    """Replace an existing gain store, once the new one is complete."""
    resume: bool = False
    """Continue a stopped run that had the same options and inputs, if there is one."""
    steps: str | None = None
    """Run only these of the steps, by name or number: one, or a range such as 3~5 or 3~."""
    report: str | None = "report.html"
    """The HTML report to write after the last of the steps. Empty is none."""
    products: list[Product] | None = None
    """Visibilities or weights to write."""
    columns: list[str] | None = None
    """The column for each product."""
    split_path: str | None = None
    """A new Measurement Set for the corrected data and their weights. With {field} in its name, as
    in calibrated/{field}.ms, there is one for each field."""
    average_time: str = "1"
    """For split_path: the integrations to average, or a duration such as 16s."""
    average_freq: str = "1"
    """For split_path: the channels to average, or a bandwidth such as 1MHz."""
    flags: bool = True
    """Flag data that are bad, or have no good gain."""
    apply_p_jones_inv: bool = False
    """Correct the output visibilities for parallactic and feed angles."""
    subtract_directions: list[Index] | None = None
    """The directions to subtract, for the residuals. Empty is all."""
    net_gains: list[str | list[str]] | None = None
    """Terms to multiply into one gain at every time and channel, or several such lists."""
    compute_baseline_corrections: bool = False
    """Store a correction for each chunk, baseline, channel and correlation."""
    apply_baseline_corrections: bool = False
    """Divide corrected_data by the baseline corrections."""


class Solver(Struct):
    """The Jones terms, and how they are solved."""

    terms: Annotated[list[str], Meta(min_length=1)] = field(default_factory=lambda: ["G"])
    """The names of the Jones terms, from the correlator to the sky. Each may have a section of its
    own."""
    iter_recipe: list[Index] = field(default_factory=lambda: [25])
    """The largest number of iterations for each term, in order. 0 applies a term without solving
    it. A longer list goes through the terms again; each pass is an epoch."""
    until_converged: bool = False
    """After iter_recipe, fit all the solved terms together until they converge."""
    max_epochs: Annotated[int, Meta(ge=1)] = 50
    """The limit on epochs for until_converged."""
    propagate_flags: bool = True
    """Flag the data whose gains are flagged."""
    robust: bool = False
    """Reweight after each epoch, assuming Student's t noise."""
    convergence_fraction: Annotated[float, Meta(ge=0, le=1)] = 0.99
    """Warn of chunks in which a smaller share of solutions converges."""
    convergence_criteria: Annotated[float, Meta(ge=1e-8)] = 1e-6
    """A solution has converged once a step changes it by this fraction."""
    reference_antenna: str | list[str] = "0"
    """CASA's refant: an index or a name, a list of those in order of preference, or auto for the
    one nearest the array's centre. Write name:5 for an antenna whose name is a number."""
    threads: Annotated[int, Meta(ge=1)] = 1
    """Threads per rank, where mpi.threads is unset."""
    collapse_chain: bool = True
    """Accepted for QuartiCal's sake. It changes neither results nor speed."""


class MadFlags(Struct):
    """Flagging of outlying residuals, by their median absolute deviation."""

    enable: bool = False
    """Flag outliers after solving. A rerun starts from those flags, and adds more."""
    whitening: Literal["disabled", "native", "robust"] = "disabled"
    """Multiply residuals by the square root of the input (native) or robust weights."""
    threshold_bl: Annotated[float, Meta(ge=0)] = 5.0
    """The limit, in standard deviations of the baseline. 0 is off."""
    threshold_global: Annotated[float, Meta(ge=0)] = 10.0
    """The limit, in standard deviations of the chunk. 0 is off."""
    max_deviation: Annotated[float, Meta(ge=0)] = 0.0
    """Flag baselines whose noise stands this far from the others'. 0 is off."""
    use_off_diagonals: bool = False
    """Test XY and YX, or RL and LR, too."""
    use_model: bool = True
    """False tests the corrected data in place of residuals, and needs no model."""


class Mpi(Struct):
    """Ranks, threads and memory."""

    threads: Index | None = None
    """Threads per rank. 0 shares a node's cores among its ranks. Empty is solver.threads."""
    memory_limit: str | None = None
    """The memory limit for each rank, such as 2GB. Empty is a rank's share of the smallest of the
    cgroup's, SLURM's and the machine's limits."""
    locality: Literal["storage", "partition", "none"] = "storage"
    """Give each rank a contiguous part of the data, or keep each partition on one host, or deal
    tasks out by size alone."""
    pins: list[str] = []
    """Hosts, each with partitions that only it may read, as `mpical plan` numbers them: [node1:0~3,
    node2:4]."""
    trace: str | None = None
    """A file for each rank's timeline, which Perfetto opens. True puts it beside the log."""
    debug: bool = False
    """Let every error through as a plain traceback, for pdb."""
    only_task: Index | None = None
    """Solve just this task of `mpical plan`, and write nothing."""


class Dask(Struct):
    """Accepted for QuartiCal's sake, and ignored."""

    threads: int | None = None
    """Ignored."""
    workers: int = 1
    """Ignored."""
    address: str | None = None
    """Ignored."""
    scheduler: str = "threads"
    """Ignored."""
    scheduler_plugin: bool = True
    """Ignored."""


class TermOptions(Struct):
    """One term of the chain. The section has the term's name from solver.terms."""

    type: str = "complex"
    """The kind of gain; `mpical help types` lists them. If this is unset and load_from is set, it
    is the type of the loaded gains."""
    solve_per: Literal["antenna", "array"] = "antenna"
    """Solve for each antenna, or one value for all."""
    tie_antennas: list[str | list[str]] = []
    """Shell-style patterns, or lists of names. The antennas of each share one solution."""
    scalar: bool = False
    """Give both polarisations the same gain, as CASA's T. Diagonal types only."""
    direction_dependent: bool = False
    """Solve for each direction of the model."""
    pinned_directions: list[Index] = field(default_factory=lambda: [0])
    """Directions in which a direction-dependent term is not solved. For the type pointing, the
    default is none."""
    time_interval: str | list[str] = "1"
    """CASA's solint: a number of integrations, or a duration such as 60s. 0 is the whole chunk, by
    default a scan. A list has one for each direction."""
    freq_interval: str = "1"
    """Channels in a solution, or a bandwidth such as 2MHz. 0 is the whole chunk, by default a
    spectral window."""
    combine_windows: bool = False
    """Solve over all selected spectral windows as one band, as CASA's combine='spw'."""
    respect_scan_boundaries: bool = True
    """Start a new interval with each scan."""
    initial_estimate: bool | None = None
    """Search for delays and the like before solving. Empty is yes, unless loading."""
    smooth_time: str | None = None
    """Keep solutions smooth over this duration, such as 120s (Gaussian FWHM)."""
    smooth_freq: str | list[str] | None = None
    """Keep solutions smooth over this bandwidth, such as 20MHz (Gaussian FWHM). A list has one for
    each direction."""
    faint_time_factor: Annotated[int, Meta(ge=1, le=1000)] = 1
    """Lengthen time_interval inversely with each direction's apparent flux, by up to this factor.
    The brightest keeps it as it is."""
    faint_smooth_factor: Annotated[float, Meta(ge=1, le=1000)] = 1.0
    """Widen smooth_freq in the same way, by up to this factor."""
    min_snr: Annotated[float, Meta(ge=0)] = 0.0
    """Flag solutions with a lower signal-to-noise ratio. 0 is off."""
    min_baselines: Index = 0
    """Flag antennas that have data on fewer baselines in an interval. 0 is off."""
    load_from: str | None = None
    """Load stored gains, such as gains.qc/G, or an H5parm. With 0 iterations they are only applied,
    as with CASA's gaintable."""
    load_fields: list[str] = []
    """CASA's gainfield: names or ids, or nearest, on the sky. Empty gives a field its own solutions
    if it has any, and otherwise those of all."""
    interp_method: Literal["2dlinear", "2dspline", "nearest"] = "2dlinear"
    """How loaded gains are interpolated."""
    max_gap_time: str | None = None
    """Flag data further than this from a loaded solution, such as 30min."""
    max_gap_freq: str | None = None
    """Flag data further than this from a loaded solution: channels, or such as 5MHz."""
    interp_mode: Literal["reim", "ampphase", "amp", "phase"] = "reim"
    """Accepted for QuartiCal's sake. As there, it has no effect."""


class Config(Struct):
    """A whole configuration."""

    input_ms: InputMs
    input_model: InputModel
    output: OutputOptions
    solver: Solver
    mad_flags: MadFlags
    mpi: Mpi
    dask: Dask
    terms: dict[str, TermOptions]
    is_sampled: bool = False
    """Whether to keep a sample of the data for the report. Steps set it; it is no option."""


SECTIONS: dict[str, type[Struct]] = {
    "input_ms": InputMs,
    "input_model": InputModel,
    "output": OutputOptions,
    "solver": Solver,
    "mad_flags": MadFlags,
    "mpi": Mpi,
    "dask": Dask,
}
