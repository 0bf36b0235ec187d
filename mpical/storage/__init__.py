"""Zarr format 2 on disk, and the layout that dask-ms gives to tables in it."""
