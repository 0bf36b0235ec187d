"""Measurement Sets, in casacore or zarr form, behind one interface."""
