"""Files on a disk or in S3: zarr arrays in dask-ms's layout, and outputs that appear whole."""
