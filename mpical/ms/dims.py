"""The names that dask-ms gives to the keys and axes of a Measurement Set."""

Axes = tuple[str, ...]
GROUP_KEYS = ("FIELD_ID", "DATA_DESC_ID", "SCAN_NUMBER")
DIMS = {
    "POSITION": ("xyz",),
    "OFFSET": ("xyz",),
    "UVW": ("uvw",),
    "FLAG_CATEGORY": ("flagcat", "chan", "corr"),
    "CORR_PRODUCT": ("corr", "corrprod_idx"),
    "TIME_RANGE": ("obs-exts",),
    "BEAM_OFFSET": ("receptors", "radec"),
    "POL_RESPONSE": ("receptors", "receptors-2"),
    **dict.fromkeys(["CORR_TYPE", "WEIGHT", "SIGMA"], ("corr",)),
    **dict.fromkeys(["DATA", "FLAG"], ("chan", "corr")),
    **dict.fromkeys(["DIRECTION", "TARGET"], ("point-poly", "radec")),
    **dict.fromkeys(["POLARIZATION_TYPE", "RECEPTOR_ANGLE"], ("receptors",)),
    **dict.fromkeys(["CHAN_FREQ", "CHAN_WIDTH", "EFFECTIVE_BW", "RESOLUTION"], ("chan",)),
    **dict.fromkeys(["PHASE_DIR", "DELAY_DIR", "REFERENCE_DIR"], ("field-poly", "field-dir")),
}


def name_dims(shapes: dict[str, tuple[int, ...]]) -> tuple[dict[str, Axes], dict[str, int]]:
    """Return the axes of columns, from the shapes of their table cells, and each axis's length."""
    dims: dict[str, Axes] = {}
    sizes: dict[str, int] = {}
    for column in sorted(shapes, key=lambda name: name not in DIMS):
        shape = shapes[column]
        names = DIMS.get(column, ("chan", "corr") if len(shape) == 2 else ())
        if len(names) != len(shape) or shape != tuple(map(sizes.get, names, shape)):
            names = tuple(f"{column}-{axis + 1}" for axis in range(len(shape)))
        dims[column] = ("row", *names)
        sizes.update(zip(names, shape, strict=True))
    return dims, sizes
