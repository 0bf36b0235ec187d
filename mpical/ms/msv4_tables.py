"""Gathers MSv2's subtables from the partitions of a processing set, which has names but no ids."""

import re
from collections import defaultdict
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from mpical.arrays import Array
from mpical.errors import DataError
from mpical.ms.base import Row
from mpical.ms.fields import FRAME_CODES, FRAME_COLUMNS
from mpical.ms.metadata import CORRELATION_NAMES
from mpical.ms.msv4_partition import Msv4Partition

SKY_FRAMES = {"FK5": "J2000", "FK4": "B1950", "ALTAZ": "AZELGEO"}
"""casacore's names for astropy's, where they differ."""
SPECTRAL_FRAMES = ("REST", "LSRK", "LSRD", "BARY", "GEO", "TOPO", "GALACTO", "LGROUP", "CMB")
ASTROPY_SPECTRAL = {"ICRS": "BARY", "GCRS": "GEO"}
FRAME_NUMBERS = {name: code for code, name in FRAME_CODES.items()}
CORRELATION_CODES = {name: code for code, name in CORRELATION_NAMES.items()}


class Labels(NamedTuple):
    """What stands for MSv2's scalar columns in one partition."""

    by_time: dict[str, Array]
    by_baseline: dict[str, Array]


class Table:
    """Rows that several partitions may each describe. Those with the same key are one."""

    def __init__(self) -> None:
        self.rows: dict[Hashable, Row] = {}
        self._places: dict[Hashable, float] = {}

    def add(self, key: Hashable, row: Row, place: float = 0) -> Hashable:
        """Rows are numbered by their earliest place, and then as they come."""
        self.rows.setdefault(key, row)
        self._places[key] = min(place, self._places.get(key, place))
        return key

    def numbers(self) -> dict[Hashable, int]:
        return {key: n for n, key in enumerate(sorted(self.rows, key=self._places.__getitem__))}


def read_tables(partitions: list[Msv4Partition]) -> tuple[dict[str, list[Row]], list[Labels]]:
    """Return the rows of each subtable, and each partition's labels."""
    tables: dict[str, Table] = defaultdict(Table)
    keys = [_describe(partition, tables) for partition in partitions]
    ids = {name: table.numbers() for name, table in tables.items()}
    ids["ANTENNA"] = {name: n for n, name in enumerate(_merged([part["ANTENNA"] for part in keys]))}
    rows = {name: [tables[name].rows[key] for key in ids[name]] for name in tables}
    for row in (*rows["DATA_DESCRIPTION"], *rows["FEED"]):
        for table in ("ANTENNA", "SPECTRAL_WINDOW", "POLARIZATION"):
            if table in row:
                row[f"{table}_ID"] = ids[table][row.pop(table)]
    scans = _number_scans([part["scans"] for part in keys])
    labels = []
    for partition, part in zip(partitions, keys, strict=True):
        by_time = {name: part[name] for name in ("TIME", "INTERVAL")}
        by_time["FIELD_ID"] = np.array([ids["FIELD"][key] for key in part["FIELD"]], "i4")
        by_time["SCAN_NUMBER"] = np.array([scans[name] for name in part["scans"]], "i4")
        for table in ("DATA_DESCRIPTION", "STATE", "OBSERVATION"):
            column = "DATA_DESC_ID" if table == "DATA_DESCRIPTION" else f"{table}_ID"
            by_time[column] = np.full(len(part["TIME"]), ids[table][part[table]], "i4")
        by_baseline = {}
        for end in "12":
            names = partition.values(f"baseline_antenna{end}_name").tolist()
            if unknown := set(names) - ids["ANTENNA"].keys():
                raise DataError(f"{partition.path}/antenna_xds lacks {min(unknown)}. Repair it.")
            by_baseline[f"ANTENNA{end}"] = np.array([ids["ANTENNA"][n] for n in names], "i2")
        labels.append(Labels(by_time, by_baseline))
    return rows, labels


def _describe(partition: Msv4Partition, tables: dict[str, Table]) -> dict[str, Any]:
    """Add a partition's rows to the tables. Return their keys, its times and its scans."""
    time_s = partition.mjd_seconds("time", partition.values("time"))
    keys: dict[str, Any] = {"TIME": time_s, "scans": partition.values("scan_name").tolist()}
    keys["INTERVAL"] = partition.step("time", "integration_time", "INTEGRATION_TIME")
    window, place = _add_window(partition, tables["SPECTRAL_WINDOW"])
    setup = _add_polarisation(partition, tables["POLARIZATION"])
    description = {"SPECTRAL_WINDOW": window, "POLARIZATION": setup}
    keys["DATA_DESCRIPTION"] = tables["DATA_DESCRIPTION"].add((window, setup), description, place)
    keys["ANTENNA"] = _add_antennas(partition, tables, window)
    keys["FIELD"] = _add_fields(partition, tables["FIELD"], time_s)
    intents = np.ravel(partition.attrs_of("scan_name").get("scan_intents") or []).tolist()
    modes = ",".join(intent for intent in intents if intent != "None")
    keys["STATE"] = tables["STATE"].add(modes, {"OBS_MODE": modes, "SIG": True})

    info = partition.attrs.get("observation_info", {})
    telescope = partition.attrs_of("antenna_xds").get("overall_telescope_name", "")
    row = {"TELESCOPE_NAME": telescope, "PROJECT": str(info.get("project_UID") or "")}
    row["OBSERVER"] = ", ".join(map(str, np.ravel(info.get("observer") or [])))
    key = (*row.values(), str(info.get("execution_block_UID")))
    row = tables["OBSERVATION"].rows[tables["OBSERVATION"].add(key, row)]
    ends_s = np.append(row.get("TIME_RANGE", []), time_s)
    keys["OBSERVATION"], row["TIME_RANGE"] = key, np.array([ends_s.min(), ends_s.max()])
    return keys


def _without_id(partition: Msv4Partition, name: str, place: float) -> tuple[str, float]:
    """xradio ends the name of a field or a window with its id, which gives their order."""
    match = re.fullmatch(r"(.*)_(\d+)", name) if partition.writer == "xradio" else None
    return (match[1], int(match[2])) if match else (name, place)


def _add_window(partition: Msv4Partition, table: Table) -> tuple[Hashable, float]:
    attrs, freq_hz = partition.attrs_of("frequency"), partition.values("frequency").astype(float)
    width_hz = abs(partition.step("frequency", "channel_width", "CHANNEL_WIDTH")).astype(float)
    stored = str(attrs.get("spectral_window_name", ""))
    (name, place), frame = _without_id(partition, stored, 0), str(attrs.get("observer")).upper()
    frame = ASTROPY_SPECTRAL.get(frame, frame)
    row = {
        "NAME": name,
        "NUM_CHAN": len(freq_hz),
        "CHAN_FREQ": freq_hz,
        "CHAN_WIDTH": width_hz * (-1 if freq_hz[-1] < freq_hz[0] else 1),
        **dict.fromkeys(["EFFECTIVE_BW", "RESOLUTION"], width_hz),
        "TOTAL_BANDWIDTH": width_hz.sum(),
        "REF_FREQUENCY": float(attrs.get("reference_frequency", {}).get("data", freq_hz[0])),
        "MEAS_FREQ_REF": SPECTRAL_FRAMES.index(frame if frame in SPECTRAL_FRAMES else "TOPO"),
    }
    return table.add((stored, freq_hz.tobytes()), row, place), place


def _add_polarisation(partition: Msv4Partition, table: Table) -> Hashable:
    names = tuple(partition.values("polarization").tolist())
    row = {
        "NUM_CORR": len(names),
        "CORR_TYPE": np.array([CORRELATION_CODES.get(name, 0) for name in names], "i4"),
        "CORR_PRODUCT": np.array([[n[0] in "YL", n[-1] in "YL"] for n in names], "i4"),
    }
    return table.add(names, row)


def _add_antennas(
    partition: Msv4Partition, tables: dict[str, Table], window: Hashable
) -> list[str]:
    """Return their names as they are stored."""
    names = partition.values("antenna_xds/antenna_name").tolist()

    def cells(array: str, default: Any) -> Array:
        return partition.values(f"antenna_xds/{array}", [default] * len(names))

    if not set(names) <= tables["ANTENNA"].rows.keys():
        stations, mounts = cells("station_name", "").tolist(), cells("mount", "ALT-AZ").tolist()
        positions_m = cells("ANTENNA_POSITION", [0.0] * 3).astype(float)
        diameters_m = np.nan_to_num(cells("ANTENNA_DISH_DIAMETER", 0.0)).tolist()
        # Where antennas can be moved, xradio adds the station to each name.
        is_movable = partition.attrs_of("antenna_xds").get("relocatable_antennas")
        has_stations = is_movable and partition.writer != "xarray-ms"
        for ant, name in enumerate(names):
            plain = name.removesuffix(f"_{stations[ant]}") if has_stations else name
            row: Row = {"NAME": re.sub(r"^-\d+$", "", plain)}  # xarray-ms numbers blank names.
            row |= {"STATION": stations[ant], "MOUNT": mounts[ant], "TYPE": "GROUND-BASED"}
            row |= {"POSITION": positions_m[ant], "DISH_DIAMETER": diameters_m[ant]}
            tables["ANTENNA"].add(name, row | {"OFFSET": np.zeros(3)})
    if not all((name, window) in tables["FEED"].rows for name in names):
        angles = np.nan_to_num(cells("ANTENNA_RECEPTOR_ANGLE", [0.0] * 2)).astype(float)
        n_hands, hands = angles.shape[1], cells("polarization_type", ["X", "Y"]).tolist()
        alike = {"NUM_RECEPTORS": n_hands, "BEAM_ID": -1, "POSITION": np.zeros(3)}
        alike["BEAM_OFFSET"] = np.zeros((n_hands, 2))
        alike["POL_RESPONSE"] = np.eye(n_hands, dtype="c8")
        for ant, name in enumerate(names):
            row = {"ANTENNA": name, "SPECTRAL_WINDOW": window, "POLARIZATION_TYPE": hands[ant]}
            tables["FEED"].add((name, window), row | alike | {"RECEPTOR_ANGLE": angles[ant]})
    return names


def _merged(lists: list[list[str]]) -> list[str]:
    """Return every name, in an order that agrees with lists which each leave some out."""
    merged: list[str] = []
    for names in sorted(dict.fromkeys(map(tuple, lists)), key=len, reverse=True):
        place = len(merged)
        for name in reversed(names):
            if name not in merged:
                merged.insert(place, name)
            place = merged.index(name)
    return merged


def _add_fields(partition: Msv4Partition, table: Table, time_s: Array) -> list[Hashable]:
    """Return the key of each time's field."""
    child = partition.data_groups["base"].get("field_and_source", "field_and_source_base_xds")
    child = child.rpartition("/")[2]  # xarray-ms gives its path from the root.
    centre, of_time = f"{child}/FIELD_PHASE_CENTER_DIRECTION", partition.values("field_name")
    attrs = partition.attrs_of(centre)
    frame = SKY_FRAMES.get(frame := str(attrs.get("frame", "icrs")).upper(), frame)
    if "ephemeris" in partition.attrs_of(child).get("type", "") or frame not in FRAME_NUMBERS:
        frame, names = "COMET", np.unique(of_time)
        directions = np.zeros((len(names), 2))
    else:
        names, directions = partition.values(f"{child}/field_name"), partition.values(centre)
        directions = directions * (np.pi / 180 if "deg" in attrs.get("units", "") else 1.0)
    keys = {}
    for stored in dict.fromkeys(of_time.tolist()):
        if len(found := np.unique(directions[names == stored].astype(float), axis=0)) != 1:
            raise DataError(
                f"{partition.path} has {len(found)} fields called {stored}. Convert the "
                "Measurement Set again, with a partition for each FIELD_ID."
            )
        name, place = _without_id(partition, stored, first_s := time_s[of_time == stored].min())
        row = {"NAME": name, "TIME": first_s, "SOURCE_ID": -1} | dict.fromkeys(FRAME_COLUMNS, found)
        row |= dict.fromkeys(FRAME_COLUMNS.values(), FRAME_NUMBERS[frame])
        keys[stored] = table.add((stored, found.tobytes()), row, place)
    return [keys[stored] for stored in of_time.tolist()]


def _number_scans(lists: list[list[Any]]) -> dict[Any, int]:
    """A scan whose name is no number gets one that is free."""
    names = list(dict.fromkeys(name for names in lists for name in names))
    numbers = {name: int(name) for name in names if re.fullmatch(r"-?\d{1,9}", str(name).strip())}
    others = [name for name in names if name not in numbers]
    return numbers | {name: n for n, name in enumerate(others, max([0, *numbers.values()]) + 1)}
