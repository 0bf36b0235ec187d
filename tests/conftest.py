import os
import shutil
import tarfile
from pathlib import Path

import pytest

from mpical.kernels import cache
from mpical.run import process

process.quieten_libraries()
os.environ.setdefault("NUMBA_NUM_THREADS", "1")
CACHE = cache.choose_cache()


def pytest_configure(config):
    # Before any worker starts, so that no two compile into one cache.
    cache.load_kernels(
        CACHE, cache.MODULES + cache.SKY_MODULES + cache.BEAM_MODULES + cache.ROBUST_MODULES
    )


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(params=["data.zarr", "data.ms"])
def name(request):
    """A name for a Measurement Set of each form."""
    return request.param


@pytest.fixture
def job(name):
    """The arguments of a job of four tasks, and what it writes if nothing breaks it."""
    # Imported only now, since NumPy must load after its threads have been limited.
    from outcomes import MORE, TERMS, outcome, reset, spoilt
    from running import in_process, options

    arguments = options(spoilt(name, n_time=12), TERMS, *MORE)
    shutil.copytree(name, "original")
    assert in_process(*arguments).code == 0
    expected = outcome(name)
    reset(name)
    return arguments, expected


@pytest.fixture
def real_data():
    """The folder of observatory data. Once it is named, a file that is missing is a failure."""
    if not os.environ.get("MPICAL_TEST_DATA"):
        pytest.skip("MPICAL_TEST_DATA is not set")
    return Path(os.environ["MPICAL_TEST_DATA"])


@pytest.fixture
def real_ms(real_data, tmp_path):
    def unpack(name):
        with tarfile.open(real_data / f"{name}.tar.xz") as archive:
            archive.extractall(tmp_path, filter="data")
        return tmp_path / f"{name}.ms"

    return unpack
