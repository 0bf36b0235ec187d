"""Writes a casacore set as an MSv4 processing set, in xradio's way or xarray-ms's, with xarray.

tests/peers/test_xradio.py runs those two themselves.
"""

import functools
import json
import shutil
import warnings
from pathlib import Path

import numpy as np
import xarray
import zarr
from casacore.tables import table

AXES = ("time", "baseline_id", "frequency", "polarization")
STOKES = dict(enumerate(["RR", "RL", "LR", "LL", "XX", "XY", "YX", "YY"], start=5))
GROUPS = {"base": "DATA", "corrected": "CORRECTED_DATA", "model": "MODEL_DATA"}
UNIX_S = 3506716800


def read_table(path, columns=None):
    with table(str(path), ack=False) as opened:
        names = [n for n in opened.colnames() if opened.nrows() and opened.iscelldefined(n, 0)]
        return {n: np.array(opened.getcol(n)) for n in names if not columns or n in columns}


def write_processing_set(ms, path, writer="xradio", encoding=None, edit=None, movable=False):
    """`encoding` is that of each array of visibilities, and `edit` changes each partition."""
    main = read_table(ms)
    names = ("ANTENNA", "FEED", "FIELD", "SPECTRAL_WINDOW", "POLARIZATION", "STATE")
    tables = {name: read_table(f"{ms}/{name}") for name in names}
    modes = np.append(tables["STATE"].get("OBS_MODE", []), "None")[
        main["STATE_ID"] if tables["STATE"] else np.zeros_like(main["STATE_ID"])
    ]
    root = xarray.Dataset(attrs={"type": "processing_set"} if writer == "xradio" else {})
    nodes, encodings = {"/": root}, {}
    keys = dict.fromkeys(zip(main["DATA_DESC_ID"].tolist(), modes.tolist(), strict=True))
    for number, (ddid, mode) in enumerate(sorted(keys)):
        rows = (main["DATA_DESC_ID"] == ddid) & (modes == mode)
        own = {name: values[rows] for name, values in main.items()}
        name = f"/{Path(ms).stem}_{number}"
        partition, antennas, fields = _partition(own, tables, ddid, mode, writer, movable)
        nodes[name] = partition = (edit and edit(partition)) or partition
        nodes[f"{name}/antenna_xds"], nodes[f"{name}/field_and_source_base_xds"] = antennas, fields
        blosc = {"compressors": zarr.codecs.BloscCodec(cname="lz4", shuffle="noshuffle")}
        usual = blosc if writer == "xradio" else {}
        encodings[name] = {
            key: {"chunks": array.shape, **usual, **((array.ndim == 4 and encoding) or {})}
            for key, array in partition.data_vars.items()
        }
    shutil.rmtree(path, ignore_errors=True)
    with warnings.catch_warnings(action="ignore"):
        xarray.DataTree.from_dict(nodes).to_zarr(path, encoding=encodings)
    return str(path)


def _partition(main, tables, ddid, mode, writer, movable):
    is_xradio, antenna = writer == "xradio", tables["ANTENNA"]
    time_s, first, time = np.unique(main["TIME"], return_index=True, return_inverse=True)
    pairs = np.stack([main["ANTENNA1"], main["ANTENNA2"]], axis=1)
    every = np.transpose(np.triu_indices(len(antenna["NAME"])))
    listed = pairs if is_xradio else np.vstack([np.sort(pairs), every])
    pairs, baseline = np.unique(listed, axis=0, return_inverse=True)
    freq_hz = tables["SPECTRAL_WINDOW"]["CHAN_FREQ"][ddid]
    step = -1 if is_xradio and freq_hz[0] > freq_hz[-1] else 1

    def padded(values, fill=np.nan):
        grid = np.full((len(time_s), len(pairs), *values.shape[1:]), fill, values.dtype)
        grid[time, baseline[: len(time)]] = values
        if grid.ndim == 4:
            return AXES, grid[:, :, ::step]
        return (*AXES[:2], "uvw_label")[: grid.ndim], grid

    arrays = {"WEIGHT": padded(main["WEIGHT_SPECTRUM"]), "UVW": padded(main["UVW"])}
    arrays["FLAG"] = padded(main["FLAG"].astype(bool if is_xradio else "u1"), not is_xradio)
    arrays["EFFECTIVE_INTEGRATION_TIME"] = padded(main["INTERVAL"])
    arrays["TIME_CENTROID"] = padded(main["TIME"] - UNIX_S)
    groups = {}
    for group, column in GROUPS.items():
        if column in main and (is_xradio or group == "base"):
            name = "VISIBILITY" if group == "base" else f"VISIBILITY_{group.upper()}"
            groups[group] = {"correlated_data": name, "flag": "FLAG", "weight": "WEIGHT"}
            groups[group] |= {"uvw": "UVW", "field_and_source": "field_and_source_base_xds"}
            arrays[name] = padded(main[column])
        elif column in main:
            arrays[column] = padded(main[column])

    names = antenna["NAME"] + "_" + antenna["STATION"] if movable and is_xradio else antenna["NAME"]
    fields = tables["FIELD"]["NAME"]
    fields = np.array([f"{name}_{n}" for n, name in enumerate(fields)]) if is_xradio else fields
    time_attrs = {"format": "unix", "units": "s", "integration_time": {"data": main["INTERVAL"][0]}}
    band = {"channel_width": {"data": tables["SPECTRAL_WINDOW"]["CHAN_WIDTH"][ddid, 0]}}
    band |= {"spectral_window_name": f"spw_{ddid}" if is_xradio else "none", "observer": "TOPO"}
    intents = {"scan_intents": mode.split(",")}
    coordinates = {
        "time": ("time", time_s - UNIX_S, time_attrs),
        "frequency": ("frequency", freq_hz[::step], band),
        "polarization": [STOKES[code] for code in tables["POLARIZATION"]["CORR_TYPE"][0]],
        "field_name": ("time", fields[main["FIELD_ID"][first]]),
        "scan_name": ("time", main["SCAN_NUMBER"][first].astype(str), intents),
        "baseline_antenna1_name": ("baseline_id", names[pairs[:, 0]]),
        "baseline_antenna2_name": ("baseline_id", names[pairs[:, 1]]),
    }
    attrs = {"type": "visibility", "creator": {"software_name": writer}, "data_groups": groups}
    ants, used = np.unique(pairs), np.unique(main["FIELD_ID"])
    angles = tables["FEED"]["RECEPTOR_ANGLE"][ants]
    antennas = xarray.Dataset(
        {
            "ANTENNA_POSITION": (("antenna_name", "xyz"), antenna["POSITION"][ants]),
            "ANTENNA_DISH_DIAMETER": ("antenna_name", antenna["DISH_DIAMETER"][ants]),
            "ANTENNA_RECEPTOR_ANGLE": (("antenna_name", "receptor_label"), angles),
            "station_name": ("antenna_name", antenna["STATION"][ants]),
            "mount": ("antenna_name", antenna["MOUNT"][ants]),
        },
        {"antenna_name": names[ants]},
        {"relocatable_antennas": movable, "overall_telescope_name": "MeerKAT"},
    )
    centres = ("field_name", "radec"), tables["FIELD"]["PHASE_DIR"][used, 0], {"frame": "fk5"}
    sky = xarray.Dataset({"FIELD_PHASE_CENTER_DIRECTION": centres}, {"field_name": fields[used]})
    return xarray.Dataset(arrays, coordinates, attrs), antennas, sky


def partitions(path):
    """Open a set through its consolidated metadata, having checked those against its files."""
    contents = ((str(f), f.read_bytes()) for f in sorted(Path(path).rglob("*")) if f.is_file())
    return _partitions(path, tuple(contents))


@functools.lru_cache(1)
def _partitions(path, _):
    for node in Path(path).rglob("zarr.json"):
        copies = json.loads(node.read_text()).get("consolidated_metadata") or {"metadata": {}}
        for name, copy in copies["metadata"].items():
            own = json.loads((node.parent / name / "zarr.json").read_text())
            assert own | {"consolidated_metadata": 0} == copy | {"consolidated_metadata": 0}, name
    listed = json.loads(Path(path, "zarr.json").read_text())["consolidated_metadata"]["metadata"]
    assert {*listed} == {str(n.parent.relative_to(path)) for n in Path(path).glob("*/**/zarr.json")}
    tree = xarray.open_datatree(path, engine="zarr", consolidated=True, chunks=None)
    return [tree[name].to_dataset().load() for name in sorted(tree.children)]


def as_rows(path, ms, array):
    """Return an array's values for the rows of the casacore set, and those in its padding."""
    main = read_table(ms, ("TIME", "ANTENNA1", "ANTENNA2", "DATA_DESC_ID"))
    names = read_table(f"{ms}/ANTENNA")["NAME"].tolist()
    freqs, found, padding = read_table(f"{ms}/SPECTRAL_WINDOW")["CHAN_FREQ"], {}, []
    for part in partitions(path):
        ddid = abs(freqs.min(axis=1) - part.frequency.values.min()).argmin()
        values = part[array].sel(frequency=freqs[ddid]).values
        ends = [
            [names.index(name.split("_")[0]) for name in part[f"baseline_antenna{end}_name"].values]
            for end in "12"
        ]
        is_row = np.isfinite(part.UVW.values[..., 0])
        for time, baseline in np.argwhere(is_row):
            pair = sorted(end[baseline] for end in ends)
            found[part.time.values[time] + UNIX_S, ddid, *pair] = values[time, baseline]
        padding.append(values[~is_row].ravel())
    pairs = np.sort([main["ANTENNA1"], main["ANTENNA2"]], axis=0)
    keys = zip(main["TIME"], main["DATA_DESC_ID"], *pairs, strict=True)
    return np.array([found[key] for key in keys]), np.concatenate(padding)
