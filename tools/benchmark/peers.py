"""How QuartiCal, DP3 and CASA are installed and started, and what DP3 solved."""

import subprocess
from collections.abc import Iterable
from pathlib import Path

import h5py
import numpy as np

from mpical.config.schema import Config
from mpical.jones import DIAGONAL, Matrix
from mpical.plan.types import Partition

ROOT = Path(__file__).resolve().parents[2]
OFFLINE = "measures_auto_update = data_auto_update = False\nskipnetworkcheck = True\n"


def install(folder: Path, *peers: str) -> dict[str, object]:
    """Return the environment that the peers need."""
    subprocess.run([ROOT / "tools/install-peers", "casadata", *peers], check=True)
    (measures,) = ROOT.glob(".venv-casadata/lib/*/site-packages/casadata/__data__")
    (folder / "casarc").write_text(f"measures.directory: {measures}\n")
    (folder / "casasite.py").write_text(f"measurespath = {str(measures)!r}\n{OFFLINE}")
    return {"CASARCFILES": folder / "casarc", "CASASITECONFIG": folder / "casasite.py"}


def quartical(arguments: list[str], n_threads: int) -> list[object]:
    return [ROOT / ".venv-quartical/bin/goquartical", *arguments, f"dask.threads={n_threads}"]


def daskms_convert(original: Path, out: Path) -> list[object]:
    return [ROOT / ".venv-quartical/bin/dask-ms", "convert", original, "-o", out, "-f", "zarr"]


def dp3(config: Config, data: Path, n_threads: int) -> list[object]:
    """Return the command that does what a configuration with a catalogue does."""
    catalogue = str(config.input_model.recipe).partition("@")[0].replace(".lsm.html", ".txt")
    options = {"msin": data, "msout": ".", "numthreads": n_threads}
    if config.output.columns:
        options |= {"steps": "[predict]", "predict.sourcedb": catalogue}
        options["msout.datacolumn"] = config.output.columns[0]
    else:
        ((name, term),) = config.terms.items()
        options |= {"steps": "[ddecal]", "msout": ""} | {
            f"ddecal.{key}": value
            for key, value in {
                "sourcedb": catalogue,
                "h5parm": f"DP3-{name}.h5",
                "mode": "diagonal",
                "solveralgorithm": "directioniterative",
                "solint": term.time_interval,
                "nchan": term.freq_interval,
                "maxiter": config.solver.iter_recipe[0],
            }.items()
        }
    return _dp3(options)


def dp3_facets(
    config: Config, data: Path, n_threads: int, core: Iterable[str], step: float
) -> list[object]:
    """Return the two solves of facets.yaml on one prediction, with rapthor's other settings."""
    options = {"msin": data, "msout": "", "numthreads": n_threads, "steps": "[fast,slow]"}
    own = {
        "fast": {
            "mode": "scalarphase",
            "datause": "single",
            "sourcedb": f"{data}.sky.txt",
            "keepmodel": "true",
            "antennaconstraint": f"[[{','.join(core)}]]",
        },
        "slow": {"mode": "diagonal", "datause": "dual", "reusemodel": "[fast.*]"},
    }
    for name, term in config.terms.items():
        common = {
            "type": "ddecal",
            "h5parm": f"DP3-{name}.h5",
            "solveralgorithm": "directioniterative",
            "solint": term.time_interval,
            "nchan": term.freq_interval,
            "smoothnessconstraint": 3e6,
            "stepsize": step,
            "tolerance": 0.005,
            "maxiter": config.solver.iter_recipe[0],
            "propagatesolutions": "true",
        }
        options |= {f"{name}.{key}": value for key, value in (common | own[name]).items()}
    return _dp3(options)


def dp3_gaincal(config: Config, data: Path, n_threads: int, n_time: int) -> list[object]:
    """As dp3, for one term and a model column. A scan has `n_time` integrations."""
    (term,) = config.terms.values()
    options = {
        "usemodelcolumn": "true",
        "parmdb": "DP3.h5",
        "caltype": {"complex": "fulljones", "diag_complex": "diagonal"}[term.type],
        "solint": int(term.time_interval) or n_time,
        "nchan": term.freq_interval,
        "maxiter": config.solver.iter_recipe[0],
    }
    return _dp3(
        {"msin": data, "msout": "", "numthreads": n_threads, "steps": "[gaincal]"}
        | {f"gaincal.{key}": value for key, value in options.items()}
    )


def casa_bandpass(data: Path) -> list[object]:
    call = "bandpass(sys.argv[1], 'CASA.bcal', solint='inf', combine='', refant='0', minsnr=0)"
    program = f"import sys; from casatasks import bandpass; {call}"
    return ["env", "HOME=.", ROOT / ".venv-casa/bin/python", "-c", program, data]


def _dp3(options: dict[str, object]) -> list[object]:
    return [
        "env",
        "OPENBLAS_NUM_THREADS=1",
        ROOT / ".venv-dp3/bin/DP3.py",
        "showprogress=false",
        *(f"{k}={v}" for k, v in options.items()),
    ]


def dp3_gains(partition: Partition) -> list[Matrix]:
    """Return DP3's gains for each direction. Elements are (n_time, n_ant, n_chan)."""
    net = np.ones(2, np.complex64)
    for term in partition.terms:
        with h5py.File(f"DP3-{term.name}.h5") as file:
            tables = file["sol000"]
            gains = np.exp(1j * tables["phase000/val"][:]).astype(np.complex64)
            if "amplitude000" in tables:
                gains *= tables["amplitude000/val"][:]
            order = np.argsort(tables["phase000/dir"][:])
        gains = gains.reshape(*gains.shape[:4], -1)  # (n_time, n_freq, n_ant, n_dir, n_hand)
        net = net * gains[:, :, :, order][term.grid.time.index][:, term.grid.freq.index]
    return [dict(zip(DIAGONAL, hands, strict=True)) for hands in net.transpose(3, 4, 0, 2, 1)]
