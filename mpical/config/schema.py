"""Every option, with its type, default and meaning. Validation and help are made from this."""

import re
from typing import Annotated, Any, Literal

from msgspec import Meta, Struct, field


def doc(text: str, **limits: Any) -> Meta:
    return Meta(description=text, **limits)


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

    path: Annotated[
        str | None,
        doc("The Measurement Set, in casacore, zarr or MSv4 form. Zarr may be at s3://. Required."),
    ] = None
    data_column: Annotated[str, doc("The column of visibilities to calibrate.")] = "DATA"
    weight_column: Annotated[
        str | None,
        doc(
            "A column of weights, such as WEIGHT_SPECTRUM. If this and sigma_column are empty, "
            "all weights are 1."
        ),
    ] = None
    sigma_column: Annotated[
        str | None, doc("A column of noise levels, used as weights of 1/sigma^2.")
    ] = None
    time_chunk: Annotated[
        str,
        doc(
            "Solve the data in chunks of this many integrations, or of a duration such as 300s. "
            "Solution intervals restart in each chunk. 0 sets no limit."
        ),
    ] = "0"
    freq_chunk: Annotated[
        str,
        doc("Likewise in frequency: channels, or a bandwidth such as 64MHz. 0 sets no limit."),
    ] = "0"
    group_by: Annotated[
        list[PartitionKey],
        doc(
            "Data that differ in these columns are solved separately. To combine scans, leave "
            "out SCAN_NUMBER and set the term's respect_scan_boundaries to false."
        ),
    ] = field(default_factory=lambda: list(PARTITION_KEYS))
    select_corr: Annotated[
        list[str | int] | None,
        doc(
            "Correlations to use, by name or position. A calibration takes XX or YY, both, or "
            "all four; and likewise for circular feeds."
        ),
    ] = None
    select_fields: Annotated[
        list[str | int],
        doc("Fields to use: names, patterns such as J19*, FIELD_IDs and ranges. Empty is all."),
    ] = []
    select_intents: Annotated[
        list[str],
        doc("Intents to use: words such as bandpass or target, or patterns. Empty is all."),
    ] = []
    select_scans: Annotated[
        list[str | int], doc("Scan numbers and ranges to use, such as [1~8, 12]. Empty is all.")
    ] = []
    select_times: Annotated[
        list[str],
        doc("Ranges of UTC to use, such as 2024/03/01/10:00:00~11:30:00. Empty is all."),
    ] = []
    select_ddids: Annotated[
        list[str | int], doc("DATA_DESC_IDs and ranges of them to use. Empty is all.")
    ] = []
    select_channels: Annotated[
        list[str],
        doc(
            "Channels to use in each window, from 0, or frequencies. Ranges include both ends, "
            "as in [4~59, 62] or 1.3~1.4GHz, and 0:4~59 is of one DATA_DESC_ID. Empty is all."
        ),
    ] = []
    select_antennas: Annotated[
        list[str | int],
        doc(
            "Antennas or baselines to use, such as m00*, m001&m002, or !m005 for all but that. "
            "A calibration fits only these. Empty is all."
        ),
    ] = []
    select_uv_range: Annotated[
        list[str | float],
        doc(
            "Projected lengths to use, such as >150m, 1~20km or <45klambda; or both ends, in "
            "metres, with 0 for an open one. A calibration fits only these.",
            max_length=2,
        ),
    ] = field(default_factory=lambda: [0.0, 0.0])
    is_bda: Annotated[
        bool, doc("The data are baseline-dependent averaged: solve their windows on one fine grid.")
    ] = False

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

    recipe: Annotated[
        str | dict[str, str | None] | None,
        doc(
            "Columns, catalogues and model images. ':' separates directions; within one, '+' adds "
            "and '~' subtracts, as in MODEL_DATA~PEEL:PEEL. '@' divides a sky model by tags, "
            "patches or regions, as in sky.lsm.html@dE, sky.txt@patches or image@facets.reg. "
            "Empty is an unpolarised 1 Jy source at the phase centre, and standard is the flux "
            "standard that lies there. A mapping gives fields their own recipes, by name, id or "
            "pattern, with '*' for the rest."
        ),
    ] = None
    standard: Annotated[
        list[Scale],
        doc(
            "The scale for the recipe standard, or several in order of preference. The last two "
            "are of polarisation. Empty picks by source and frequency."
        ),
    ] = []
    beam: Annotated[
        str | None, doc("FITS cubes of the primary beam, such as beam_$(corr)_$(reim).fits.")
    ] = None
    beam_l_axis: Annotated[Axis, doc("The beam's l axis; '~' flips it.")] = "X"
    beam_m_axis: Annotated[Axis, doc("The beam's m axis; '~' flips it.")] = "Y"
    invert_uvw: Annotated[
        bool, doc("Predict with the phase exp(+2 pi i (ul + vm + w(n - 1))). False negates it.")
    ] = True
    source_chunks: Annotated[
        int, doc("Accepted for QuartiCal's sake. It changes neither results nor memory.", ge=1)
    ] = 500
    apply_p_jones: Annotated[bool, doc("Rotate the model by parallactic and feed angles.")] = False
    smearing: Annotated[
        bool | None,
        doc(
            "Predict the loss of amplitude over each integration and each channel."
            " Unset is false, with a warning where the loss matters."
        ),
    ] = None


class OutputOptions(Struct):
    """What is written, and where."""

    gain_directory: Annotated[
        str, doc("The folder for the solutions (the gain store), or an s3:// URL.")
    ] = "gains.qc"
    log_directory: Annotated[str, doc("The folder for the log.")] = "logs.qc"
    backup_directory: Annotated[
        str, doc("The folder in which the old flags are saved before a run changes them.")
    ] = "backups.qc"
    log_to_terminal: Annotated[bool, doc("Print the log as well as saving it.")] = True
    overwrite: Annotated[
        bool, doc("Replace an existing gain store, once the new one is complete.")
    ] = False
    resume: Annotated[
        bool, doc("Continue a stopped run that had the same options and inputs, if there is one.")
    ] = False
    steps: Annotated[
        str | None,
        doc("Run only these of the steps, by name or number: one, or a range such as 3~5 or 3~."),
    ] = None
    report: Annotated[
        str | None, doc("The HTML report to write after the last of the steps. Empty is none.")
    ] = "report.html"
    products: Annotated[list[Product] | None, doc("Visibilities or weights to write.")] = None
    columns: Annotated[list[str] | None, doc("The column for each product.")] = None
    split_path: Annotated[
        str | None,
        doc(
            "A new Measurement Set for the corrected data and their weights. With {field} in its "
            "name, as in calibrated/{field}.ms, there is one for each field."
        ),
    ] = None
    average_time: Annotated[
        str, doc("For split_path: the integrations to average, or a duration such as 16s.")
    ] = "1"
    average_freq: Annotated[
        str, doc("For split_path: the channels to average, or a bandwidth such as 1MHz.")
    ] = "1"
    flags: Annotated[bool, doc("Flag data that are bad, or have no good gain.")] = True
    apply_p_jones_inv: Annotated[
        bool, doc("Correct the output visibilities for parallactic and feed angles.")
    ] = False
    subtract_directions: Annotated[
        list[Index] | None, doc("The directions to subtract, for the residuals. Empty is all.")
    ] = None
    net_gains: Annotated[
        list[str | list[str]] | None,
        doc("Terms to multiply into one gain at every time and channel, or several such lists."),
    ] = None
    compute_baseline_corrections: Annotated[
        bool, doc("Store a correction for each chunk, baseline, channel and correlation.")
    ] = False
    apply_baseline_corrections: Annotated[
        bool, doc("Divide corrected_data by the baseline corrections.")
    ] = False


class Solver(Struct):
    """The Jones terms, and how they are solved."""

    terms: Annotated[
        list[str],
        doc(
            "The names of the Jones terms, from the correlator to the sky. Each may have a "
            "section of its own.",
            min_length=1,
        ),
    ] = field(default_factory=lambda: ["G"])
    iter_recipe: Annotated[
        list[Index],
        doc(
            "The largest number of iterations for each term, in order. 0 applies a term without "
            "solving it. A longer list goes through the terms again; each pass is an epoch."
        ),
    ] = field(default_factory=lambda: [25])
    until_converged: Annotated[
        bool, doc("After iter_recipe, fit all the solved terms together until they converge.")
    ] = False
    max_epochs: Annotated[int, doc("The limit on epochs for until_converged.", ge=1)] = 50
    propagate_flags: Annotated[bool, doc("Flag the data whose gains are flagged.")] = True
    robust: Annotated[bool, doc("Reweight after each epoch, assuming Student's t noise.")] = False
    convergence_fraction: Annotated[
        float, doc("Warn of chunks in which a smaller share of solutions converges.", ge=0, le=1)
    ] = 0.99
    convergence_criteria: Annotated[
        float, doc("A solution has converged once a step changes it by this fraction.", ge=1e-8)
    ] = 1e-6
    reference_antenna: Annotated[
        str | list[str],
        doc(
            "CASA's refant: an index or a name, a list of those in order of "
            "preference, or auto for the one nearest the array's centre. Write name:5 for an "
            "antenna whose name is a number."
        ),
    ] = "0"
    threads: Annotated[int, doc("Threads per rank, where mpi.threads is unset.", ge=1)] = 1
    collapse_chain: Annotated[
        bool, doc("Accepted for QuartiCal's sake. It changes neither results nor speed.")
    ] = True


class MadFlags(Struct):
    """Flagging of outlying residuals, by their median absolute deviation."""

    enable: Annotated[
        bool, doc("Flag outliers after solving. A rerun starts from those flags, and adds more.")
    ] = False
    whitening: Annotated[
        Literal["disabled", "native", "robust"],
        doc("Multiply residuals by the square root of the input (native) or robust weights."),
    ] = "disabled"
    threshold_bl: Annotated[
        float, doc("The limit, in standard deviations of the baseline. 0 is off.", ge=0)
    ] = 5.0
    threshold_global: Annotated[
        float, doc("The limit, in standard deviations of the chunk. 0 is off.", ge=0)
    ] = 10.0
    max_deviation: Annotated[
        float, doc("Flag baselines whose noise stands this far from the others'. 0 is off.", ge=0)
    ] = 0.0
    use_off_diagonals: Annotated[bool, doc("Test XY and YX, or RL and LR, too.")] = False
    use_model: Annotated[
        bool, doc("False tests the corrected data in place of residuals, and needs no model.")
    ] = True


class Mpi(Struct):
    """Ranks, threads and memory."""

    threads: Annotated[
        Index | None,
        doc("Threads per rank. 0 shares a node's cores among its ranks. Empty is solver.threads."),
    ] = None
    memory_limit: Annotated[
        str | None,
        doc(
            "The memory limit for each rank, such as 2GB. Empty is a rank's share of the "
            "smallest of the cgroup's, SLURM's and the machine's limits."
        ),
    ] = None
    locality: Annotated[
        Literal["storage", "partition", "none"],
        doc(
            "Give each rank a contiguous part of the data, or keep each partition on one host, "
            "or deal tasks out by size alone."
        ),
    ] = "storage"
    pins: Annotated[
        list[str],
        doc(
            "Hosts, each with partitions that only it may read, as `mpical plan` numbers them: "
            "[node1:0~3, node2:4]."
        ),
    ] = []
    trace: Annotated[
        str | None,
        doc("A file for each rank's timeline, which Perfetto opens. True puts it beside the log."),
    ] = None
    debug: Annotated[bool, doc("Let every error through as a plain traceback, for pdb.")] = False
    only_task: Annotated[
        Index | None, doc("Solve just this task of `mpical plan`, and write nothing.")
    ] = None


class Dask(Struct):
    """Accepted for QuartiCal's sake, and ignored."""

    threads: Annotated[int | None, doc("Ignored.")] = None
    workers: Annotated[int, doc("Ignored.")] = 1
    address: Annotated[str | None, doc("Ignored.")] = None
    scheduler: Annotated[str, doc("Ignored.")] = "threads"
    scheduler_plugin: Annotated[bool, doc("Ignored.")] = True


class TermOptions(Struct):
    """One term of the chain. The section has the term's name from solver.terms."""

    type: Annotated[
        str,
        doc(
            "The kind of gain; `mpical help types` lists them. If this is unset and load_from is "
            "set, it is the type of the loaded gains."
        ),
    ] = "complex"
    solve_per: Annotated[
        Literal["antenna", "array"], doc("Solve for each antenna, or one value for all.")
    ] = "antenna"
    tie_antennas: Annotated[
        list[str | list[str]],
        doc("Shell-style patterns, or lists of names. The antennas of each share one solution."),
    ] = []
    scalar: Annotated[
        bool, doc("Give both polarisations the same gain, as CASA's T. Diagonal types only.")
    ] = False
    direction_dependent: Annotated[bool, doc("Solve for each direction of the model.")] = False
    pinned_directions: Annotated[
        list[Index],
        doc(
            "Directions in which a direction-dependent term is not solved. For the type "
            "pointing, the default is none."
        ),
    ] = field(default_factory=lambda: [0])
    time_interval: Annotated[
        str | list[str],
        doc(
            "CASA's solint: a number of integrations, or a duration such as 60s. 0 is the whole "
            "chunk, by default a scan. A list has one for each direction."
        ),
    ] = "1"
    freq_interval: Annotated[
        str,
        doc(
            "Channels in a solution, or a bandwidth such as 2MHz. 0 is the whole chunk, by "
            "default a spectral window."
        ),
    ] = "1"
    combine_windows: Annotated[
        bool, doc("Solve over all selected spectral windows as one band, as CASA's combine='spw'.")
    ] = False
    respect_scan_boundaries: Annotated[bool, doc("Start a new interval with each scan.")] = True
    initial_estimate: Annotated[
        bool | None,
        doc("Search for delays and the like before solving. Empty is yes, unless loading."),
    ] = None
    smooth_time: Annotated[
        str | None, doc("Keep solutions smooth over this duration, such as 120s (Gaussian FWHM).")
    ] = None
    smooth_freq: Annotated[
        str | list[str] | None,
        doc(
            "Keep solutions smooth over this bandwidth, such as 20MHz (Gaussian FWHM). "
            "A list has one for each direction."
        ),
    ] = None
    faint_time_factor: Annotated[
        int,
        doc(
            "Lengthen time_interval inversely with each direction's apparent flux, by up to this "
            "factor. The brightest keeps it as it is.",
            ge=1,
            le=1000,
        ),
    ] = 1
    faint_smooth_factor: Annotated[
        float, doc("Widen smooth_freq in the same way, by up to this factor.", ge=1, le=1000)
    ] = 1.0
    min_snr: Annotated[
        float, doc("Flag solutions with a lower signal-to-noise ratio. 0 is off.", ge=0)
    ] = 0.0
    min_baselines: Annotated[
        Index, doc("Flag antennas that have data on fewer baselines in an interval. 0 is off.")
    ] = 0
    load_from: Annotated[
        str | None,
        doc(
            "Load stored gains, such as gains.qc/G, or an H5parm. With 0 iterations they are "
            "only applied, as with CASA's gaintable."
        ),
    ] = None
    load_fields: Annotated[
        list[str],
        doc(
            "CASA's gainfield: names or ids, or nearest, on the sky. Empty gives a field "
            "its own solutions if it has any, and otherwise those of all."
        ),
    ] = []
    interp_method: Annotated[
        Literal["2dlinear", "2dspline", "nearest"], doc("How loaded gains are interpolated.")
    ] = "2dlinear"
    max_gap_time: Annotated[
        str | None, doc("Flag data further than this from a loaded solution, such as 30min.")
    ] = None
    max_gap_freq: Annotated[
        str | None,
        doc("Flag data further than this from a loaded solution: channels, or such as 5MHz."),
    ] = None
    interp_mode: Annotated[
        Literal["reim", "ampphase", "amp", "phase"],
        doc("Accepted for QuartiCal's sake. As there, it has no effect."),
    ] = "reim"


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
