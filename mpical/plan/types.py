"""What a plan is made of."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from itertools import pairwise
from typing import Any, NamedTuple, TypeVar

import numpy as np

from mpical.arrays import Array, runs, within
from mpical.config.check import needs_model, net_lists
from mpical.config.schema import Config, TermOptions
from mpical.gains.read import StoredWindow
from mpical.grid import Grid
from mpical.jones import CORR_ELEMENTS, JonesIndex
from mpical.ms.base import MeasurementSet
from mpical.ms.bda import Averaging, UpsampledSet
from mpical.ms.feeds import Feeds
from mpical.ms.joined import WindowData
from mpical.ms.rows import time_range_edges
from mpical.plan.selection import RowFilter
from mpical.sky.beam import Beam
from mpical.sky.coordinates import Position
from mpical.sky.directions import Direction, Sky
from mpical.terms.base import Term

SHARE_VIS, UNEVEN = 1 << 17, 1.02
Item = TypeVar("Item")


def grouped(items: Iterable[Item], key: Callable[[Item], Any]) -> dict[Any, list[Item]]:
    """Return the items that share each key. Both keep the order in which they come."""
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return groups


@dataclass(frozen=True)
class TermPlan:
    """One term of the chain, on one partition."""

    name: str
    options: TermOptions
    gain_type: Term
    grid: Grid
    smoothing: tuple[float, float] = (0.0, 0.0)
    """Widths in seconds and hertz; the widest, if the directions differ."""
    is_fixed: bool = False
    """Whether the term is loaded and given no iterations."""
    stored: list[StoredWindow] = field(default_factory=list)
    loaded_directions: tuple[int, ...] = ()
    """The stored direction that each of the term's is loaded from."""
    direction_widths_hz: tuple[float, ...] = ()
    """Each direction's smoothing in frequency, if they differ."""
    joined_band_hz: tuple[float, float] | None = None
    """The band of all the windows, if the parameters refer to that."""
    window_bands_hz: Array | None = None
    """(2, n_chan): the band that they refer to in each channel, if joined windows differ in it."""

    def band_hz(self, partition: "Partition") -> tuple[float, float]:
        """Loaded slopes with no offset keep their band: in another they would be other gains."""
        keeps_band = self.stored and self.gain_type.per_channel and not self.gain_type.has_offset
        return self.joined_band_hz or (self.stored[0].band_hz if keeps_band else partition.band_hz)

    @property
    def n_dir(self) -> int:
        return self.grid.n_dir

    @property
    def free_directions(self) -> tuple[int, ...]:
        return self.grid.free_directions

    @property
    def is_solved(self) -> bool:
        return self.gain_type.intervals is None and bool(self.free_directions) and not self.is_fixed

    @property
    def is_shared(self) -> bool:
        """Whether one set of parameters serves every antenna."""
        return self.grid.shape[0] < self.grid.n_ant

    @property
    def fits_chi2(self) -> bool:
        """Whether it minimises the χ² that other terms do, so that they can share their sums."""
        return self.gain_type.equations is None

    @property
    def minimises_chi2(self) -> bool:
        """Whether its solution is simply a minimum of χ²: not smoothed, nor fitted to moduli."""
        return (self.fits_chi2 or self.gain_type.is_linearised) and not any(self.smoothing)

    @property
    def unknowns_grid(self) -> Grid:
        """The grid of its parameters. All directions share those of a pointing term."""
        if not self.gain_type.is_linearised:
            return self.grid
        free = (0,) if self.is_solved else ()
        return replace(self.grid, freq_cells=self.grid.freq, n_dir=1, free_directions=free)


class Window(NamedTuple):
    """One spectral window of a joined partition."""

    partition: "Partition"
    """As it is loaded and stored: with its own channels, and the joined integrations."""
    data: WindowData


@dataclass(frozen=True, eq=False, kw_only=True)
class Partition:
    """The selected data of one field, window and, by default, scan; or of joined windows."""

    number: int = 0
    keys: dict[str, int] = field(default_factory=dict)
    field_name: str = ""
    spw: int
    integrations: Array
    """(n_time,) INTEGRATIONs, in order. Rows that overlap in time are in the same one."""
    chans: Array
    """The selected channels of the window."""
    freq_hz: Array
    width_hz: Array
    band_hz: tuple[float, float]
    cell_shape: tuple[int, int]
    """The channels and correlations that the Measurement Set holds."""
    corrs: tuple[int, ...]
    """Where each selected correlation is stored, in the order XX, XY, YX, YY."""
    corr_names: tuple[str, ...]
    time_chunks: Array = field(default_factory=lambda: np.empty(0))
    freq_chunks: Array
    """Their edges, in integrations and in selected channels."""
    terms: list[TermPlan] = field(default_factory=list)
    feed_rotation: TermPlan | None = None
    """Parallactic and feed angles, if they go onto the model or come off the output."""
    applies_p_jones: bool
    """Whether the chain rotates the model. If not, and that is asked for, the prediction does."""
    needs_residuals: bool
    """Whether weights, flags or corrections are drawn from the residuals of a whole chunk."""
    has_scalar_model: bool = False
    """Whether the model is known to be the same in both hands and 0 between them."""
    vis_cost: float = 1.0
    """The work of a visibility, against that of one whose model is a column."""
    continued_s: Array = field(default_factory=lambda: np.empty(0))
    """Times that share a stored row with an earlier one."""
    steps_s: Array = field(default_factory=lambda: np.empty(0))
    """(n_time,): what each integration counts for in a duration, which is the time to the next."""
    split_bins: Array | None = None
    """The edges of the integrations that output.split_path averages."""
    windows: list[Window] = field(default_factory=list)
    """Those that are joined, if any. Rows, channels and correlations are then a `JoinedSet`'s."""

    def named(self, number: int, keys: dict[str, int], name: str, times: Array) -> "Partition":
        """Return this layout for other (n_time,) INTEGRATIONs, with its own list of terms."""
        names: dict[str, Any] = {"number": number, "keys": keys, "field_name": name}
        return replace(self, **names, integrations=times, terms=list(self.terms))

    @property
    def by_window(self) -> list["Partition"]:
        """The partitions that have a group each in the gain store."""
        return [window.partition for window in self.windows] or [self]

    @property
    def chain(self) -> list[TermPlan]:
        rotation = self.feed_rotation if self.applies_p_jones else None
        return [*self.terms, rotation] if rotation else list(self.terms)

    @property
    def mixes_correlations(self) -> bool:
        """Whether a correlation of the corrected data depends on other ones of the data."""
        return not all(term.gain_type.is_diagonal for term in self.terms)

    @property
    def elements(self) -> tuple[JonesIndex, ...]:
        return CORR_ELEMENTS[len(self.corrs)]

    @cached_property
    def time_cuts(self) -> Array:
        """The integrations at which the work can be cut without changing any result."""
        if self.needs_residuals or any(term.smoothing[0] for term in self.terms):
            return self.time_chunks
        cuts = reduce(np.intersect1d, (term.grid.time_cuts for term in self.terms))
        return np.intersect1d(cuts, self.row_cuts) if self.has_long_rows else cuts

    @property
    def has_long_rows(self) -> bool:
        """Whether the work can be cut only at `row_cuts`."""
        return len(self.continued_s) > 0 or self.split_bins is not None

    @cached_property
    def row_cuts(self) -> Array:
        """The integrations at which the work can be cut without dividing an old or a new row."""
        if self.split_bins is not None:
            return self.split_bins
        is_within = np.isin(self.integrations["TIME"][1:], self.continued_s)
        return np.flatnonzero(np.concatenate([[True], ~is_within, [True]]))

    @cached_property
    def hand_names(self) -> list[str]:
        return [name for name, (a, b) in zip(self.corr_names, self.elements, strict=True) if a == b]

    @property
    def label(self) -> str:
        words = {"FIELD_ID": "field", "DATA_DESC_ID": "ddid", "SCAN_NUMBER": "scan"}
        return ", ".join(f"{words[key]} {self.keys[key]}" for key in words if key in self.keys)


@dataclass(frozen=True, eq=False)
class Task:
    """Whole solution intervals of every term, within one chunk. It is read and solved alone."""

    number: int
    partition: Partition
    chunk: tuple[int, int]
    times: slice
    chans: slice

    @property
    def integrations(self) -> Array:
        return self.partition.integrations[self.times]

    @property
    def n_chan(self) -> int:
        return self.chans.stop - self.chans.start

    @property
    def freq_hz(self) -> Array:
        return self.partition.freq_hz[self.chans]

    @cached_property
    def n_vis(self) -> int:
        return int(self.integrations["n_rows"].sum()) * self.n_chan

    @cached_property
    def rows(self) -> range:
        """The stored rows among which the task's lie."""
        return range(self.integrations["first_row"].min(), self.integrations["last_row"].max() + 1)

    @cached_property
    def rows_before(self) -> Array:
        """The task's rows before each integration, and in all. A share counts rows in this way."""
        return np.append(0, np.cumsum(self.integrations["n_rows"]))

    def has_rows_of(self, other: "Task | None") -> bool:
        """Whether another differs from this one only in its channels."""
        ours = self.partition.number, self.times
        return other is not None and (other.partition.number, other.times) == ours

    def shares(self, n_members: int) -> list[range]:
        """Return the rows that each member of a team reads. Some may have none.

        A share is whole integrations, unless those are large and cannot be dealt out evenly.
        """
        cuts = self.rows_before[within(self.partition.row_cuts, self.times)]
        even = np.linspace(0, cuts[-1], n_members + 1)
        edges = cuts[((cuts[1:] + cuts[:-1]) / 2).searchsorted(even)]
        if n_members <= self.n_fine_shares and np.diff(edges).max() > UNEVEN * even[1]:
            edges = even.round().astype(int)
        return [range(*pair) for pair in pairwise(edges.tolist())]

    @property
    def n_fine_shares(self) -> int:
        """The most shares that may be cut from within integrations."""
        return 0 if self.partition.has_long_rows else self.n_vis // SHARE_VIS

    def times_of(self, share: range) -> slice:
        """Return the integrations that have any row of a share."""
        first = int(self.rows_before.searchsorted(share.start, "right")) - 1
        return slice(first, int(self.rows_before.searchsorted(share.stop)) if share else first)

    def time_ranges(self, share: range) -> list[slice]:
        """Cut a share's integrations into those whose rows are listed at once."""
        if not share:
            return []
        cuts, times = within(self.partition.row_cuts, self.times), self.times_of(share)
        edges = times.start + time_range_edges(self.integrations[times])
        return runs(np.unique(cuts[cuts.searchsorted(edges)]))

    def by_window(self) -> list[tuple["Task", Array]]:
        """Return its part in each window, and the (n_chan,) places of that part's channels."""
        if not self.partition.windows:
            return [(self, np.arange(self.n_chan))]
        parts = [(view, *data.within(self.chans)) for view, data in self.partition.windows]
        return [
            (replace(self, partition=view, chans=chans), places)
            for view, chans, places in parts
            if len(places)
        ]

    def during(self, times: slice) -> "Task":
        """Return the part of the task in some of its integrations."""
        first = self.times.start
        return replace(self, times=slice(first + times.start, first + times.stop))

    @property
    def label(self) -> str:
        times, chans = self.times, self.partition.chans[self.chans]
        return (
            f"{self.partition.label}, integrations {times.start}~{times.stop - 1}, "
            f"channels {chans[0]}~{chans[-1]}"
        )


@dataclass(frozen=True)
class Setup:
    """What every rank needs besides its tasks."""

    config: Config
    antennas: list[str]
    references: list[int]
    """Every antenna, in the order in which they are tried as the reference."""
    directions: list[Direction]
    """Empty for the unit model. Where no model is needed, they hold only names and positions.

    If fields have `models`, these are of one that has the most, and `of` gives a field's own.
    """
    feeds: Feeds | None = None
    """Read only if parallactic angles are needed."""
    centres: list[Position] = field(default_factory=list)
    """The phase centre of each field, in J2000. Any that the run depends on is known."""
    beam: Beam | None = None
    averaging: Averaging | None = None
    n_named_references: int = 1
    has_rows: Array = field(default_factory=lambda: np.ones(1, bool))
    """(n_ant,): whether an antenna is in any row of the Measurement Set."""
    row_filter: RowFilter = field(default_factory=RowFilter)
    """The baselines that are fitted."""
    field_positions: dict[str, Position] = field(default_factory=dict)
    """In J2000, by the name of each field for which that can be worked out."""
    uvw_north_rad: dict[int, float] = field(default_factory=dict)
    """The J2000 position angle of UVW's v, for the fields where that may not be 0."""
    task_bytes: float = np.inf
    """The memory that a rank has for its tasks."""
    apparent_jy: tuple[float, ...] = ()
    """The flux of each direction's skies through the beam, if a term is scaled by that."""
    models: dict[int, list[Direction]] = field(default_factory=dict)
    """The directions of each selected field, if they are given by field or hold its standard."""

    def of_field(self, field: int) -> "Setup":
        return replace(self, directions=self.models[field], models={}) if self.models else self

    def of(self, partition: Partition) -> "Setup":
        """Return the setup with no other model than that of a partition's field."""
        return self.of_field(partition.keys["FIELD_ID"]) if self.models else self

    @cached_property
    def every_direction(self) -> list[Direction]:
        """Those of all the fields. Any that they share are listed once."""
        distinct = {id(model): model for model in (self.directions, *self.models.values())}
        return [direction for model in distinct.values() for direction in model]

    @property
    def pointings(self) -> list[Position]:
        """The centre of the beam in each field. Rephasing the data does not move it."""
        return self.feeds.directions if self.feeds else self.centres

    @property
    def n_ant(self) -> int:
        return len(self.antennas)

    @property
    def n_dir(self) -> int:
        return len(self.directions) or 1

    @cached_property
    def n_model(self) -> int:
        """The directions whose models are read: none for the unit model, or if none is needed."""
        return len(self.directions) if needs_model(self.config) else 0

    @property
    def columns(self) -> list[str]:
        return [name for direction in self.every_direction for _, name in direction.columns]

    @property
    def skies(self) -> list[Sky]:
        return [sky for direction in self.every_direction for _, sky in direction.skies]

    @property
    def observed(self) -> list[str]:
        """The columns of the data, their flags and their weights."""
        inputs = self.config.input_ms
        names = (inputs.data_column, "FLAG", inputs.weight_column, inputs.sigma_column)
        return list(filter(None, names))

    @property
    def inputs(self) -> list[str]:
        """The columns that are read for each visibility."""
        return list(dict.fromkeys([*self.observed, *self.columns]))

    def stored_bytes(self, columns: list[str]) -> int:
        """Return the size of one correlation of a visibility, in some of the `inputs`."""
        inputs = self.config.input_ms
        sizes = {"FLAG": 1, inputs.weight_column: 4, inputs.sigma_column: 4}
        return sum(sizes.get(name, 8) for name in columns)

    def upsampled(self, ms: MeasurementSet) -> MeasurementSet:
        """Return the data as the tasks see them."""
        return UpsampledSet(ms, self.averaging, self.config.input_ms) if self.averaging else ms

    @property
    def net_tables(self) -> dict[str, list[str]]:
        return {"".join(terms) + "-net": terms for terms in net_lists(self.config)}

    @property
    def n_net_dir(self) -> int:
        is_dependent = any(term.direction_dependent for term in self.config.terms.values())
        return self.n_dir if is_dependent else 1


@dataclass(frozen=True)
class Plan:
    setup: Setup
    ms: MeasurementSet
    partitions: list[Partition]
    tasks: list[Task]
    warnings: list[str]
    integrations: Array
    """Those selected, scan by scan, with one for each distinct TIME."""
    whole_scans: Array
    """With the rest of their scans, for a backup."""

    @property
    def by_window(self) -> list[Partition]:
        return [view for partition in self.partitions for view in partition.by_window]
