"""Writes a simulated Measurement Set, with its planted gains and any catalogues of its sky."""

import math
from collections.abc import Iterator
from itertools import chain, product
from pathlib import Path

import numpy as np

from mpical import jones
from mpical.arrays import Array
from mpical.config.values import Recipe, parse_recipe
from mpical.errors import ConfigError
from mpical.jones import DIAGONAL, FULL, Matrix
from mpical.ms.create import Columns, Subtables, write_casacore, write_zarr
from mpical.simulate.observation import BAND_HZ, DECLINATION, RIGHT_ASCENSION, Observation
from mpical.simulate.raw import RawTrack
from mpical.simulate.scenes import SCENES, Planter, PointSky, Scene
from mpical.sky.coordinates import frame, position_of

SIMULATED_CHUNK_BYTES = 64 << 20
FLAG_RUN_CHANS = 4


def planted_path(ms_path: Path) -> Path:
    return ms_path.with_name(ms_path.name + ".planted.npz")


def simulate(path: Path, scene_name: str, observation: Observation, as_zarr: bool) -> None:
    """The same seed gives the same data in either form."""
    scene = SCENES[scene_name]
    planted: dict[str, Array] = {}
    unknowns = []

    def partitions() -> Iterator[Columns]:
        for scan, window in product(range(observation.n_scan), range(observation.n_window)):
            rng = np.random.default_rng([observation.seed, scan, window])
            planter = Planter(rng, observation, scan, window)
            gains = [
                {e: np.broadcast_to(v, planter.shape).astype(np.complex64) for e, v in gain.items()}
                for gain in scene.plant(planter)
            ]
            unknowns.append(planter.n_unknowns)
            dense = [[gain.get(element, 0 * gain[0, 0]) for element in FULL] for gain in gains]
            planted[f"scan{scan + 1}_ddid{window}"] = np.array(dense)
            yield _partition(planter, scene, gains)

    _write(path, observation, observation.subtables(list(scene.skies)), partitions(), as_zarr)
    if scene.patch_size:
        sky = scene.skies[scene.schedule[0]](np.random.default_rng(observation.seed))
        patches = np.repeat(list(scene.sources), scene.patch_size).tolist()
        write_catalogues(path.with_name(f"{path.name}.sky"), sky, patches)
    facts = {"scene": scene_name, "seed": observation.seed, "n_unknowns": sum(unknowns)}
    np.savez(planted_path(path), **facts, **planted)  # type: ignore[arg-type]


def simulate_raw(path: Path, track: RawTrack, as_zarr: bool = False) -> None:
    _write(path, track.observation, track.subtables(), track.partitions(), as_zarr)


def _write(
    path: Path, observation: Observation, tables: Subtables, main: Iterator[Columns], as_zarr: bool
) -> None:
    if path.exists():
        raise ConfigError(f"{path} exists. Remove it, or give another name.")
    path.parent.mkdir(parents=True, exist_ok=True)
    if as_zarr:
        first = next(main)
        n_baseline = len(first["TIME"]) // observation.n_time
        n_time = max(1, SIMULATED_CHUNK_BYTES // (32 * observation.n_chan * n_baseline))
        main = chain(iter([first]), main)
        del first
        write_zarr(path, tables, main, n_time * n_baseline)
    else:
        write_casacore(path, tables, main)


def observe(
    recipe: Recipe, columns: dict[str, Matrix], gains: list[Matrix], ant1: Array, ant2: Array
) -> Matrix:
    """Return Σ_d J_pd M_d J_qdᴴ in Jy. Gains are (n_ant, n_chan), and columns (n_row, n_chan)."""
    return jones.add(
        jones.corrupt(
            {element: value[ant1] for element, value in gain.items()},
            jones.add({e: part.sign * v for e, v in columns[part.name].items()} for part in parts),
            {element: value[ant2] for element, value in gain.items()},
        )
        for parts, gain in zip(recipe, gains, strict=True)
    )


def _partition(planter: Planter, scene: Scene, gains: list[Matrix]) -> Columns:
    """Return the columns of one scan and window, given (n_time, n_ant, n_chan) gains."""
    rng, observation, scan = planter.rng, planter.observation, planter.scan
    field = scene.schedule[scan % len(scene.schedule)]
    sky = scene.skies[field](np.random.default_rng(observation.seed))
    ant1, ant2 = observation.baselines
    times, freq_hz = observation.time_s(scan), planter.freq_hz
    recipe = parse_recipe(scene.recipe)
    shape = (len(times), len(ant1), len(freq_hz), 4)
    sigma = (observation.noise * rng.uniform(0.75, 1.25, (len(ant1), 1, 4))).astype(np.float32)
    cubes = {name: np.zeros(shape, np.complex64) for name in scene.sources if not scene.patch_size}
    data = cubes["DATA"] = rng.standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0]
    data *= sigma
    uvw = np.array([observation.antenna_uvw(time_s) for time_s in times])
    for time in range(len(times)):
        models = {}
        for name, sources in scene.sources.items():
            stokes_i = sky.predict(uvw[time], freq_hz, sources)[ant1, ant2]
            if name in cubes:
                model = cubes[name][time]
                model[..., 0] = model[..., 3] = stokes_i if sky.is_known else 1
            models[name] = dict.fromkeys(DIAGONAL, stokes_i)
        now = [{element: value[time] for element, value in gain.items()} for gain in gains]
        for element, value in observe(recipe, models, now, ant1, ant2).items():
            data[time, ..., FULL.index(element)] += value

    n_runs = math.ceil(len(freq_hz) / FLAG_RUN_CHANS)
    flagged = (rng.random((*shape[:2], n_runs, 1)) < observation.flagged).repeat(FLAG_RUN_CHANS, 2)
    cubes["FLAG"] = np.broadcast_to(flagged[:, :, : len(freq_hz)], shape)
    ids = {"FIELD_ID": list(scene.skies).index(field), "DATA_DESC_ID": planter.window}
    ids |= {"SCAN_NUMBER": scan + 1, "STATE_ID": -1}
    uvw = uvw[:, ant2] - uvw[:, ant1]
    return observation.row_columns(times, (ant1, ant2), ids, uvw, sigma[:, 0], cubes)


COLUMNS = (
    "Name, Type, Patch, Ra, Dec, I, ReferenceFrequency, SpectralIndex, MajorAxis, MinorAxis, "
    "Orientation"
)


def write_catalogues(
    stem: Path, sky: PointSky, patches: list[str], shapes: Array | None = None
) -> None:
    """Write STEM.lsm.html, with every source tagged dE, and STEM.txt.

    shapes : (n_source, 3) major and minor axis and angle, in radians; by default all are points
    """
    lmn = np.column_stack([sky.lm, np.sqrt(1 - (sky.lm**2).sum(axis=1))])
    positions = map(position_of, lmn @ frame(RIGHT_ASCENSION, DECLINATION))
    shapes = np.zeros((len(lmn), 3)) if shapes is None else shapes
    reference_hz, rows, lines = sum(BAND_HZ) / 2, [], []
    centres: dict[str, str] = {}
    for source, (ra, dec) in enumerate(positions):
        name, patch = f"s{source}", patches[source]
        flux, shape = float(sky.flux_jy[source]), shapes[source].tolist()
        rows += [
            f"<TR mdltype=Source >{_value('TD', name)}",
            _object("Position", ra, dec),
            _object("Flux", flux),
            _object("SpectralIndex", sky.spectral_index, reference_hz, name="spectrum"),
            _object("Gaussian", *shape, name="shape") if any(shape) else "",
            f"{_value('TD', patch, 'cluster')}{_value('TD', True, 'dE')}</TR>\n",
        ]
        kind, where = "GAUSSIAN" if any(shape) else "POINT", f"{patch}, {ra!r}rad, {dec!r}rad"
        major, minor, angle = np.degrees(shape) * [3600, 3600, 1]
        centres.setdefault(patch, f", , {where}")
        lines.append(
            f"{name}, {kind}, {where}, {flux}, {reference_hz}, [{sky.spectral_index}], "
            f"{major}, {minor}, {angle}"
        )
    Path(f"{stem}.lsm.html").write_text(
        f"<HTML><BODY mdltype=SkyModel>\n<TABLE>\n{''.join(rows)}</TABLE>\n</BODY></HTML>\n"
    )
    lines = [f"Format = {COLUMNS}", *centres.values(), *lines]
    Path(f"{stem}.txt").write_text("\n".join(lines) + "\n")


def _value(tag: str, value: object, name: str = "") -> str:
    return f'<{tag} mdltype={type(value).__name__}{_named(name)} mdlval="{value!r}">{value}</{tag}>'


def _object(kind: str, *values: float, name: str = "") -> str:
    return f"<TD mdltype={kind}{_named(name)} >{' '.join(_value('A', v) for v in values)}</TD>"


def _named(name: str) -> str:
    return f' mdlattr="{name}"' if name else ""
