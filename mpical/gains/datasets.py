"""A gain store as xarray Datasets."""

from os import PathLike

import xarray

from mpical.errors import DataError
from mpical.gains.format import check_readable
from mpical.storage.files import locate
from mpical.storage.zarr_groups import DASKMS, Group, group_paths


def read_datasets(path: str | PathLike[str]) -> dict[str, list[xarray.Dataset]]:
    folder = locate("The gain store", path).resolve()
    is_one_term = bool(group_paths(folder))
    check_readable(folder.parent if is_one_term else folder)
    tables = [folder] if is_one_term else sorted(filter(group_paths, folder.iterdir()))
    groups = {table.name: [Group(group) for group in group_paths(table)] for table in tables}
    if not any("gains" in own[0] for own in groups.values()):
        raise DataError(f"{path} holds no gains. Give a gain store, or one term in it.")
    return {name: [_dataset(group) for group in own] for name, own in groups.items()}


def _dataset(group: Group) -> xarray.Dataset:
    # Built from arrays, because xarray's own reader needs zarr 3 and dask-ms needs zarr 2.
    variables = {name: (group.dims(name), group[name].read()) for name in group.names()}
    attrs = {key: value for key, value in group.attrs.items() if key != DASKMS}
    return xarray.Dataset(variables, attrs=attrs)
