"""What each recorded release offered is still offered, and what it wrote is still read."""

import json
import pkgutil
import re
import tarfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import yaml
from casacore.tables import table
from numcodecs import blosc
from numpy.testing import assert_allclose
from record_release import (
    NEUTRAL_FOLDER,
    arguments_of,
    column,
    column_digests,
    command,
    describe,
    digest,
    gain_types,
    installed,
    options,
    store_digests,
)
from running import in_process

import mpical

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/interface.json"))
NEEDS = {"mad_flags.whitening": ["solver.robust=true", "solver.iter_recipe=[1,1,1,1]"]}
"""Options without which some choice of another is refused."""


@pytest.fixture(params=RELEASES, ids=lambda path: path.name)
def release(request):
    return request.param


@pytest.fixture
def interface(release):
    return json.loads((release / "interface.json").read_text())


@pytest.fixture
def expected(release):
    """Unpack the release's files here, and return what they should give."""
    with tarfile.open(release / "files.tar.xz") as archive:
        archive.extractall(filter="data")
    return json.loads((release / "expected.json").read_text())


def assert_kept(old, new):
    """A later version may add to a dictionary, and do nothing else."""
    assert {key: new.get(key, "gone") for key in old} == old


def test_the_first_release_is_recorded():
    assert "0.1.0" in [path.name for path in RELEASES]


def test_commands_take_the_same_arguments(interface):
    for name, old in interface["commands"].items():
        new = arguments_of(name)
        # Optional arguments may be added anywhere after those that are required.
        pattern = re.escape(old["positional"]).replace(r"\?", r"[?*]*\?") + "[?*]*"
        assert re.fullmatch(pattern, new["positional"]), name
        for flag, was in old["flags"].items():
            assert new["flags"].get(flag, {}).get("arity") == was["arity"], (name, flag)
            assert set(was["choices"]) <= set(new["flags"][flag]["choices"]), (name, flag)
            for value in was["choices"] or ["1"]:  # The parser checks these before it helps.
                command(name, flag, *[value] * len(was["arity"]), "--help")


def test_options_keep_their_defaults_and_choices(interface):
    new = options()
    for name, old in interface["options"].items():
        assert name in new and new[name]["default"] == old["default"], name
        assert set(old["choices"]) <= set(new[name]["choices"]), name


def test_every_default_and_choice_is_accepted(interface, expected):
    defaults = {}
    for name, old in interface["options"].items():
        section, key = name.split(".")
        defaults.setdefault(section, {})[key] = old["default"]
    Path("defaults.yaml").write_text(yaml.safe_dump(defaults))
    plan = ["plan", "defaults.yaml", "input_ms.path=data.zarr", "output.gain_directory=new.qc"]
    command(*plan)
    for name, old in interface["options"].items():
        choices = old["choices"]
        if name == "output.products":
            command(*plan, f"{name}={choices}", f"output.columns={[f'OUT_{c}' for c in choices]}")
        elif choices:
            for value in [choices] if isinstance(old["default"], list) else choices:
                command(*plan, f"{name}={value!r}", *NEEDS.get(name, []))


def test_gain_types_are_listed_and_accepted(interface, expected):
    assert set(interface["types"]) <= set(gain_types())
    for kind in interface["types"]:
        more = ["J.solve_per=array"] if kind.startswith("crosshand") else []
        run = in_process("plan", "chain.yaml", "output.overwrite=true", f"J.type={kind}", *more)
        assert run.code == 0 or (kind == "pointing" and "Set input_model.beam" in run.err), run.err


def test_python_names_keep_their_signatures(interface):
    for name, old in interface["python"].items():
        module, _, attribute = name.partition(":")
        assert attribute in getattr(pkgutil.resolve_name(module), "__all__", [attribute])
        new = describe(pkgutil.resolve_name(name))
        assert set(old.get("bases", [])) <= set(new.get("bases", [])), name
        assert set(old.get("fields", [])) <= set(new.get("fields", [])), name
        assert_kept(old.get("attributes", {}), new.get("attributes", {}))
        # A plug-in's methods are called by position, so their parameters may change their names.
        for method, parameters in old.get("methods", {}).items():
            assert len(new["methods"].get(method, [])) == len(parameters), (name, method)
        if "parameters" in old:
            n_old = len(old["parameters"])
            assert new["parameters"][:n_old] == old["parameters"], name
            assert all("=" in added or "*" in added for added in new["parameters"][n_old:]), name


def test_the_store_opens_whole(expected):
    assert_kept(expected["store"], store_digests("gains.qc"))


def test_the_store_loads_and_corrects_the_data_as_it_did(expected):
    command("convert", "data.zarr", "data.ms")
    command("chain.yaml", *expected["load"])
    corrected = np.load("corrected.npy")
    # Single precision, whose rounding differs between processors.
    assert_allclose(
        column("data.ms", "CORRECTED_DATA"), corrected, atol=1e-5 * abs(corrected).max()
    )


def test_the_store_is_summarised_exported_and_reported(expected):
    summary = command("summary", "gains.qc")
    assert "delay_and_offset" in summary and "complex" in summary
    gains = np.concatenate([dataset.gains.values for dataset in mpical.open_gains("gains.qc")["J"]])
    command("convert", "data.zarr", "data.ms")
    command("export", "gains.qc/J", "J.h5", "--ms", "data.ms")
    with h5py.File("J.h5") as file:
        amplitude, phase = (file[f"sol000/{name}000/val"][:] for name in ("amplitude", "phase"))
    assert_allclose(amplitude * np.exp(1j * phase), gains, atol=1e-12)
    command("export", "gains.qc/K", "K.cal", "--ms", "data.ms")
    assert set(column("K.cal", "ANTENNA1")) == set(range(gains.shape[2]))
    command("report", "gains.qc", "page.html")
    assert "delay_and_offset" in Path("page.html").read_text()


def test_the_backup_restores(expected):
    command("convert", "data.zarr", "data.ms")
    with table("data.ms", readonly=False, ack=False) as ms:
        ms.putcol("FLAG", ~ms.getcol("FLAG"))
    (backup,) = Path("backups").glob("*.bkp.qc")
    command("restore", backup, "data.ms", "FLAG")
    assert digest(column("data.ms", "FLAG")) == expected["columns"]["FLAG"]


def test_the_converted_set_calibrates_and_converts_back(expected):
    result = mpical.calibrate(["chain.yaml", "output.gain_directory=new.qc"])
    assert result.terms["J"].chi2_after == pytest.approx(expected["chi2"], rel=1e-2)
    command("convert", "data.zarr", "data.ms")
    assert_kept(expected["columns"], column_digests("data.ms"))


def test_the_manuals_plug_in_solves_as_it_did(expected):
    with installed("plug_in"):
        command("chain.yaml", *expected["plug_in"])
    params = [dataset.params.values for dataset in mpical.open_gains("slope.qc")["J"]]
    assert_allclose(params, np.load("slope.npy"), atol=1e-3)  # Far less than their errors.


def test_the_record_names_no_path_host_or_user(release, expected):
    with tarfile.open(release / "files.tar.xz") as archive:
        for header in archive:
            assert not (header.uname or header.gname or header.uid or header.gid or header.mtime)
            assert header.isfile() and not header.pax_headers and header.name[0] != "/"
    texts = {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}
    texts = {path: text.decode() for path, text in texts.items() if text.isascii()}
    texts |= {path: path.read_text() for path in release.glob("*.json")}
    for path in Path().rglob(".zarray"):  # Strings in arrays are compressed.
        if re.search(r'"dtype": ?".[OU]', texts[path]):
            for chunk in path.parent.glob("[0-9]*"):
                texts[chunk] = " " + blosc.decompress(chunk.read_bytes()).decode().replace("\0", "")
    for path, text in texts.items():
        assert set(re.findall(r"""[\s"'=](/\w[\w.-]*)""", text)) <= {NEUTRAL_FOLDER}, path
        assert set(re.findall(r'"(?:host|user)\w*":[\s[]*"(.*?)"', text)) <= {"host"}, path
