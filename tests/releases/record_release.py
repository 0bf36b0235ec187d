"""Records what a release offers and writes, in a folder named after its version.

Usage: PYTHONPATH=CHECKOUT python tests/releases/record_release.py
CHECKOUT is the release's source. Commit the new folder, and never change it.
"""

import contextlib
import dataclasses
import getpass
import hashlib
import inspect
import io
import json
import os
import pkgutil
import re
import socket
import sys
import tarfile
import tempfile
import tomllib
from pathlib import Path
from unittest import mock

import numpy as np
import yaml
from casacore.tables import table

import mpical
from mpical.cli.main import main

NEUTRAL_FOLDER = "/recorded"
"""Stands for the folder in which the files were written."""
OTHER_NAMES = ["mpical.cli.main:main", "mpical.config.cab:with_terms"]
OTHER_NAMES += [f"mpical.terms:{name}" for name in ("Term", "HandTerm", "Cells")]

SIMULATE = "--scene polarised --antennas 5 --scans 2 --times 2 --channels 8 --noise 0.1"
CHAIN = {
    "input_ms": {"path": "data.zarr", "weight_column": "WEIGHT_SPECTRUM"},
    "input_model": {"recipe": "MODEL_DATA"},
    "solver": {"terms": ["K", "J"], "iter_recipe": [50, 50]},
    "K": {"type": "delay_and_offset", "time_interval": 1, "freq_interval": 0},
    "J": {"type": "complex", "time_interval": 0, "freq_interval": 4},
}
LOAD = ["K.load_from=gains.qc/K", "J.load_from=gains.qc/J", "solver.iter_recipe=[0,0]"]
LOAD += ["output.gain_directory=loaded.qc", "output.products=[corrected_data]"]
LOAD += ["output.columns=[CORRECTED_DATA]", "input_ms.path=data.ms"]
PLUG_IN = ["J.type=amplitude_slope", "J.freq_interval=0", "output.gain_directory=slope.qc"]


def command(*words):
    """Run mpical in this process, and return what it prints. It must succeed."""
    out = io.StringIO()
    with (
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(out),
        mock.patch.dict(os.environ, COLUMNS="10000"),  # So that a usage is one line.
    ):
        try:
            status = main([str(word) for word in words])
        except SystemExit as error:
            status = error.code
    assert not status, f"mpical {words}: {out.getvalue()}"
    return out.getvalue()


def arguments_of(name):
    """Return the arity of a command's positional arguments, and its flags, from its usage."""
    usage = command(name, "--help").partition("\n")[0].removeprefix(f"usage: mpical {name}")
    flag_pattern, flags = r"\[(-[\w-]+)((?:[^][]|\[[^]]*\])*)\]", {}
    for flag, values in re.findall(flag_pattern, usage):
        choices = re.search(r"\{(.*?)\}", values)
        flags[flag] = {
            "arity": arities(values),
            "choices": choices[1].split(",") if choices else [],
        }
    return {"positional": arities(re.sub(flag_pattern, "", usage)), "flags": flags}


def arities(usage):
    """Return a character for each value: 1 if it is needed, ? if optional, and * for any number."""
    words = re.findall(r"\[[^]]*\]|\S+", usage)
    return "".join("*" if "..." in word else "?" if word[0] == "[" else "1" for word in words)


def options():
    """Return the default and the choices of each option. G stands for any term."""
    topics = command("help").partition("\n# ")[2].partition("\nType ")[0]
    found = {}
    for text in f"# {topics}".split("\n\n"):
        ((section, defaults),) = yaml.safe_load(text).items()
        for comment, key in re.findall(r"((?:  #.*\n)+)  (\w+):", text):
            choices = re.search(r"Choices: (.*)\.$", " ".join(comment.replace("#", "").split()))
            choices = choices[1].split(", ") if choices else []
            found[f"{section}.{key}"] = {"default": defaults[key], "choices": choices}
    return found


def gain_types():
    return [line.split()[0] for line in command("help", "types").splitlines()[2:] if line]


def parameters_of(function):
    """Return each parameter as it is declared, without its annotation."""
    parameters = inspect.signature(function).parameters.values()
    return [f"{p.replace(annotation=p.empty)} ({p.kind.description})" for p in parameters]


def describe(thing):
    if inspect.isfunction(thing):
        return {"parameters": parameters_of(thing)}
    if not inspect.isclass(thing):
        return {}
    if issubclass(thing, Exception):
        return {"bases": [base.__name__ for base in thing.__mro__[1:]]}
    members = {name: getattr(thing, name) for name in dir(thing) if not name.startswith("_")}
    found = {"attributes": {}, "methods": {}}
    for name, member in members.items():
        if inspect.isfunction(member):
            found["methods"][name] = list(inspect.signature(member).parameters)
        else:
            found["attributes"][name] = "property" if hasattr(member, "__get__") else repr(member)
    if dataclasses.is_dataclass(thing):
        found["parameters"] = parameters_of(thing)
        found["fields"] = [field.name for field in dataclasses.fields(thing)]
    return found


def interface():
    commands = re.findall(r"^  (?:\[.*?\] )?mpical ([a-z]+)", command("help"), re.MULTILINE)
    names = [*(f"mpical:{name}" for name in mpical.__all__), *OTHER_NAMES]
    return {
        "commands": {name: arguments_of(name) for name in commands if name != "help"},
        "options": options(),
        "types": gain_types(),
        "python": {name: describe(pkgutil.resolve_name(name)) for name in names},
    }


def digest(values):
    values = np.asarray(values)
    text = json.dumps(values.tolist()).encode() if values.dtype.kind in "OU" else values.tobytes()
    return f"{values.dtype.kind} {values.shape} {hashlib.sha256(text).hexdigest()[:16]}"


def column(path, name):
    with table(str(path), ack=False) as ms:
        return ms.getcol(name)


def column_digests(path):
    """Return a digest of each filled column of a casacore set, and of its main subtables."""
    found = {}
    for name in ("", "ANTENNA", "FIELD", "SPECTRAL_WINDOW", "POLARIZATION", "FEED"):
        with table(str(Path(path, name)), ack=False) as part:
            filled = [key for key in part.colnames() if part.iscelldefined(key, 0)]
            found |= {f"{name}/{key}".lstrip("/"): digest(part.getcol(key)) for key in filled}
    return found


def store_digests(path):
    """Return the axes and a digest of every array, and every attribute, that open_gains gives."""
    found = {}
    for name, datasets in mpical.open_gains(path).items():
        for index, dataset in enumerate(datasets):
            for key, array in dataset.variables.items():
                found[f"{name}/{index}/{key}"] = f"{' '.join(array.dims)}: {digest(array.values)}"
            found |= {f"{name}/{index}.{k}": json.dumps(v) for k, v in dataset.attrs.items()}
    return found


@contextlib.contextmanager
def installed(folder):
    """Offer the entry points of a folder's pyproject.toml, as pip would."""
    project = tomllib.loads(Path(folder, "pyproject.toml").read_text())["project"]
    (info := Path(folder, "example-1.dist-info")).mkdir()
    (info / "METADATA").write_text(f"Name: {project['name']}\nVersion: 1\n")
    points = project["entry-points"]["mpical.terms"]
    lines = ["[mpical.terms]", *(f"{name} = {target}" for name, target in points.items())]
    (info / "entry_points.txt").write_text("\n".join(lines))
    with mock.patch.object(sys, "path", [str(Path(folder).resolve()), *sys.path]):
        yield
    for target in points.values():
        sys.modules.pop(target.partition(":")[0], None)


def write_files(checkout):
    """Write the release's files in this folder. Return those to keep, and what they should give."""
    command("simulate", "data.ms", *SIMULATE.split())
    command("convert", "data.ms", "data.zarr")
    command("backup", "data.ms", "backups", "FLAG", "--label", "old")
    expected = {"columns": column_digests("data.ms"), "load": LOAD, "plug_in": PLUG_IN}
    Path("chain.yaml").write_text(yaml.safe_dump(CHAIN | {"output": {"flags": False}}))
    expected["chi2"] = mpical.calibrate("chain.yaml").terms["J"].chi2_after
    expected["store"] = store_digests("gains.qc")
    command("chain.yaml", *LOAD)
    np.save("corrected.npy", column("data.ms", "CORRECTED_DATA"))

    Path("plug_in").mkdir()
    page = (checkout / "docs/new-types.md").read_text()
    for name, text in re.findall(r"`(\S+)`:\n\n```\w+\n(.*?)```", page, re.DOTALL):
        Path("plug_in", name).write_text(text)
    kept = ["data.zarr", "gains.qc", "backups", "chain.yaml", "corrected.npy", "slope.npy"]
    kept += map(str, Path("plug_in").iterdir())
    with installed("plug_in"):
        command("chain.yaml", *PLUG_IN)
    np.save("slope.npy", [dataset.params.values for dataset in mpical.open_gains("slope.qc")["J"]])
    return kept, expected


def pack(names, archive_path):
    """Archive files, without this machine's folder, host or user."""
    paths = [path for name in names for path in (Path(name), *Path(name).rglob("*"))]
    folder, host = str(Path.cwd()).encode(), socket.gethostname().encode()
    with tarfile.open(archive_path, "w:xz") as archive:
        for path in sorted(filter(Path.is_file, paths)):
            content = path.read_bytes()
            if content.startswith(b"{"):
                content = content.replace(folder, NEUTRAL_FOLDER.encode())
                content = content.replace(b'"%s"' % host, b'"host"')
                for private in (host, getpass.getuser().encode()):
                    assert not re.search(rb"\b%s\b" % re.escape(private), content), (path, private)
            header = tarfile.TarInfo(str(path))  # It has no owner and no date.
            header.size = len(content)
            archive.addfile(header, io.BytesIO(content))


def record():
    checkout = Path(mpical.__file__).resolve().parents[1]
    out = Path(__file__).resolve().parent / mpical.__version__
    out.mkdir()
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        records = {"interface": interface()}
        kept, records["expected"] = write_files(checkout)
        pack(kept, out / "files.tar.xz")
    for name, content in records.items():
        (out / f"{name}.json").write_text(json.dumps(content, indent=1) + "\n")


if __name__ == "__main__":
    record()
