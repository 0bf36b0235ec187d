"""The names that dask-ms gives to the keys and axes of a Measurement Set."""

GROUP_KEYS = ("FIELD_ID", "DATA_DESC_ID", "SCAN_NUMBER")
DIMS = {
    "POSITION": ("xyz",),
    "OFFSET": ("xyz",),
    "UVW": ("uvw",),
    "CORR_PRODUCT": ("corr", "corrprod_idx"),
    "CORR_TYPE": ("corr",),
    "TIME_RANGE": ("obs-exts",),
    "BEAM_OFFSET": ("receptors", "radec"),
    "POL_RESPONSE": ("receptors", "receptors-2"),
    **dict.fromkeys(["POLARIZATION_TYPE", "RECEPTOR_ANGLE"], ("receptors",)),
    **dict.fromkeys(["CHAN_FREQ", "CHAN_WIDTH", "EFFECTIVE_BW", "RESOLUTION"], ("chan",)),
    **dict.fromkeys(["PHASE_DIR", "DELAY_DIR", "REFERENCE_DIR"], ("field-poly", "field-dir")),
}


def cell_dims(column: str, n_dim: int) -> tuple[str, ...]:
    if column in DIMS:
        return DIMS[column]
    return (
        ("chan", "corr")[2 - n_dim :]
        if n_dim <= 2
        else tuple(f"{column}-{n + 1}" for n in range(n_dim))
    )
