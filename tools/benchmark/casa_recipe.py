"""The steps of `mpical config --from` in CASA, for a simulated raw track. CASA's Python runs it.

casa_recipe.py MS OUT [MODEL.json]

MODEL.json has setjy's manual model of 3C286, and asks for polarisation.
"""

import json
import sys
from pathlib import Path

import casatasks as casa

PRIMARY, POLARISED, SECONDARY, TARGET = "0", "1", "2", "3"


def main(vis: str, out: str, model_path: str = "") -> None:
    is_full, tables = bool(model_path), []
    calibrators = ",".join([PRIMARY, *([POLARISED] if is_full else []), SECONDARY])
    common = {"vis": vis, "refant": "0,1,2", "minsnr": 3}

    def solve(task, table: str, field: str, **options) -> None:
        task(caltable=table, field=field, gaintable=list(tables), **common, **options)
        tables.append(table)

    casa.flagdata(vis, mode="list", inpfile=["mode='manual' autocorr=True", "mode='shadow'"])
    casa.flagdata(vis, mode="tfcrop", field=calibrators, flagbackup=False)
    casa.setjy(vis, field=PRIMARY, standard="Stevens-Reynolds 2016")
    if is_full:
        manual = json.loads(Path(model_path).read_text())
        casa.setjy(vis, field=POLARISED, standard="manual", **manual)
    solve(casa.gaincal, "K", PRIMARY, gaintype="K", solint="inf")
    solve(casa.gaincal, "G0", PRIMARY, calmode="p", solint="60s")
    solve(casa.bandpass, "B", PRIMARY, solint="inf", combine="scan", fillgaps=2)
    tables.remove("G0")
    per_scan = {"solint": "inf", "parang": is_full}
    if is_full:
        solve(casa.gaincal, "GP", calibrators, calmode="p", **per_scan)
    solve(casa.gaincal, "G", calibrators, gaintype="T" if is_full else "G", **per_scan)
    casa.fluxscale(vis, "G", "F", reference=[PRIMARY], transfer=[SECONDARY])
    if is_full:
        joined = {"solint": "inf", "combine": "scan"}
        solve(casa.polcal, "D", PRIMARY, poltype="Df", **joined)
        solve(casa.gaincal, "KX", POLARISED, gaintype="KCROSS", parang=True, **joined)
        solve(casa.polcal, "X", POLARISED, poltype="Xf", **joined)
    tables[tables.index("G")] = "F"
    fields = [SECONDARY if table in ("GP", "F") else "" for table in tables]
    casa.applycal(
        vis, field=TARGET, gaintable=tables, gainfield=fields, parang=is_full, flagbackup=False
    )
    casa.flagdata(vis, mode="tfcrop", field=TARGET, datacolumn="corrected", flagbackup=False)
    casa.split(vis, out, field=TARGET, datacolumn="corrected")


if __name__ == "__main__":
    main(*sys.argv[1:])
