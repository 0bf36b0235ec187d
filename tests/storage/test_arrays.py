"""Our zarr reader and writer, against the zarr package."""

import json
import re
from pathlib import Path

import numcodecs
import numpy as np
import pytest
import zarr
from numpy.testing import assert_array_equal
from running import refusal

from mpical.errors import DataError
from mpical.storage.zarr_array import Appender, RowArray, ZarrArray, describe_array
from mpical.storage.zarr_groups import Variable, create_group, read_json


def written_by_zarr(values, **keywords):
    if zarr.__version__ >= "3":
        keywords["zarr_format"] = 2
    zarr.create(values.shape, dtype=values.dtype, store="a", overwrite=True, **keywords)[:] = values
    return ZarrArray(Path("a"), read_json(Path("a/.zarray")))


@pytest.mark.parametrize("seed", range(40))
def test_any_rows_read_back_from_any_blosc_blocks(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    monkeypatch.setattr(numcodecs.blosc, "use_threads", True)  # Threads store blocks out of order.
    shape = (rng.integers(1, 9000), rng.integers(1, 20), 4)
    values = rng.integers(rng.choice([2, 1 << 30]), size=shape).astype(
        rng.choice(["c8", "f4", "?"])
    )
    compressor = numcodecs.Blosc(
        str(rng.choice(["lz4", "zstd"])),
        int(rng.choice([0, 1, 5])),
        seed % 3,
        int(rng.choice([0, 4096])),
    )
    chunks = (int(rng.integers(shape[0] // 3, shape[0]) + 1), int(rng.choice([7, shape[1]])), 4)
    array = written_by_zarr(values, chunks=chunks, compressor=compressor)
    edges = np.unique([0, shape[0] - 1, shape[0], *rng.integers(shape[0], size=12)])
    spans = list(map(slice, edges[:-1], edges[1:]))
    for rows in [*spans, *reversed(spans)]:
        chans = slice(rng.integers(shape[1]), None)
        assert_array_equal(array.borrow(rows, chans), values[rows, chans])


@pytest.mark.parametrize(
    "keywords",
    [
        {"compressor": None},
        {"compressor": numcodecs.Zstd()},
        {"compressor": numcodecs.Blosc(), "order": "F"},
        {"compressor": numcodecs.Blosc(), "dimension_separator": "/"},
        {"compressor": numcodecs.Zlib(), "filters": [numcodecs.Delta("i8")]},
    ],
)
def test_other_codecs_and_layouts_are_read_and_written(keywords):
    values = np.arange(70).reshape(10, 7)
    array = written_by_zarr(values, chunks=(4, 3), **keywords)
    assert_array_equal(array.read(slice(1, 9)), values[1:9])
    array.write(values[4:] // 60, 4)
    assert_array_equal(zarr.open("a", mode="r")[4:], values[4:] // 60)


def test_an_absent_chunk_is_the_declared_fill_value_or_an_error():
    values = np.full(6, 1 + 2j)
    array = written_by_zarr(values, chunks=(2,), fill_value=1 + 2j, compressor=numcodecs.Blosc())
    Path("a/1").unlink(missing_ok=True)
    assert_array_equal(array.read(), values)
    with pytest.raises(DataError, match="a/1 is missing"):
        ZarrArray(array.path, array.metadata | {"fill_value": None}).read(slice(2, 4))
    with pytest.raises(DataError, match="could run code"):
        ZarrArray(array.path, array.metadata | {"filters": [{"id": "pickle"}]})


@pytest.mark.skipif(zarr.__version__ < "3", reason="zarr 2 writes every chunk")
@pytest.mark.parametrize("dtype", ["?", "c8", "i4"])
def test_the_advice_for_zeros_that_zarr_3_leaves_out_works(dtype):
    values = np.array([0, 0, 1, 1], dtype)
    array = written_by_zarr(values, chunks=(2,), fill_value=None, compressor=numcodecs.Blosc())
    with pytest.raises(DataError, match=r"a/0 is missing\. zarr 3 leaves out") as raised:
        array.read()
    fill = json.loads(re.search("fill_value to (.*) in a/.zarray", str(raised.value))[1])
    assert_array_equal(ZarrArray(array.path, array.metadata | {"fill_value": fill}).read(), values)


@pytest.mark.skipif(zarr.__version__ < "3", reason="format 3")
@pytest.mark.parametrize("seed", range(12))
def test_times_and_baselines_are_read_and_written_as_rows(seed):
    rng = np.random.default_rng(seed)
    values = rng.integers(3, size=(7, 6, 5, 2)).astype(["c8", "f2", "u1"][seed % 3])
    values[:4] = 0  # So that chunks are left out.
    chunks = tuple(int(rng.choice([2, n])) for n in values.shape)
    keywords = [
        {"compressors": zarr.codecs.BloscCodec()},
        {"compressors": zarr.codecs.BloscCodec(), "chunk_key_encoding": {"name": "v2"}},
        {"shards": tuple(2 * n for n in chunks)},
        {"filters": zarr.codecs.TransposeCodec(order=(3, 2, 1, 0))},
    ][seed % 4]
    theirs = zarr.create_array("a", data=values, chunks=chunks, **keywords)
    ours, rows = RowArray(Path("a"), read_json(Path("a/zarr.json"))), values.reshape(42, 5, 2)
    for _ in range(12):
        span, chans = slice(*np.sort(rng.choice(43, 2, False))), slice(rng.integers(5), None)
        assert_array_equal(ours.borrow(span, chans), rows[span, chans])
    appender = Appender(ours)
    for part in np.split(rows[::-1], [5, 20]):
        appender.append(part)
    assert_array_equal(theirs[:], values[::-1, ::-1])


@pytest.mark.skipif(zarr.__version__ >= "3", reason="beside zarr 2")
def test_format_3_beside_zarr_2_says_what_to_install():
    Path("a.zarr/a_0/antenna_xds").mkdir(parents=True)
    Path("a.zarr/zarr.json").write_text('{"zarr_format": 3, "node_type": "group"}')
    assert "pip install 'zarr>=3.1'" in refusal("summary", "a.zarr")


def test_zarr_reads_what_we_write_and_a_shared_chunk_is_never_written():
    values = np.arange(35.0).reshape(7, 5)
    variables = {"a": Variable(("x", "y"), float)}
    names = {"y": np.array(["é", "", "long name", "d", "e"])}
    group = create_group(Path("g"), {"n": 1}, {"x": 7, "y": 5}, {"x": 3}, variables, names)
    group["a"].write(values[3:], 3)
    group["a"].write(values[:3])
    theirs = zarr.open_consolidated("g", mode="r")
    assert_array_equal(theirs["a"][:], values)
    assert_array_equal(theirs["y"][:], names["y"])
    with pytest.raises(AssertionError, match="cuts the chunks"):
        group["a"].write(values[:2])


@pytest.mark.parametrize("seed", range(24))
def test_chunks_that_are_encoded_in_pieces_are_read_by_zarr(seed):
    """Random bytes do not compress, and Blosc then keeps them in another form."""
    rng = np.random.default_rng(seed)
    dtype = np.dtype(["c8", "f4", "u1", "c16"][seed % 4])
    shape = (int(rng.integers(9000, 14000)), 1000 // dtype.itemsize)
    noise = rng.integers(256, size=(shape[0], shape[1] * dtype.itemsize), dtype="u1")
    noise[: rng.integers(shape[0])] &= 3
    values = np.roll(noise, rng.integers(shape[0]), axis=0).view(dtype)
    compressor = numcodecs.Blosc(
        ["lz4", "zstd", "blosclz"][seed % 3], [5, 1, 0][seed // 8], seed % 5 % 3
    )
    chunks = (int(rng.integers(4000, 9000)), shape[1] if seed % 7 else 50)
    ours = written_by_zarr(np.zeros_like(values), chunks=chunks, compressor=compressor)
    appender = Appender(ours)
    for part in np.split(values, np.sort(rng.integers(shape[0], size=9))):
        appender.append(part)
    for found in (zarr.open("a", mode="r")[:], ours.read(slice(None))):
        assert found.tobytes() == values.tobytes()


@pytest.mark.parametrize("is_noise", [False, True])
def test_only_what_shrinks_is_shuffled_and_zeros_after_noise_take_no_room(is_noise):
    values = np.random.default_rng(0).normal(size=(8000, 256)).astype("f4")
    values = (values if is_noise else values.round(1) + 100).view("c8")
    values[4096:] = 0
    ours = written_by_zarr(np.ones_like(values), chunks=values.shape, compressor=numcodecs.Blosc())
    Appender(ours).append(values)
    frame = Path("a/0.0").read_bytes()
    assert bool(frame[2] & 1) != is_noise and len(frame) < 0.53 * values.nbytes
    assert zarr.open("a", mode="r")[:].tobytes() == values.tobytes()


@pytest.mark.parametrize("damage", [b"", b"\2" * 9, 100, -1, "block"])
@pytest.mark.parametrize("compressor", [numcodecs.Blosc(), numcodecs.Zlib(), None])
def test_a_damaged_chunk_is_named(damage, compressor):
    array = written_by_zarr(np.arange(4000.0), chunks=(2000,), compressor=compressor)
    whole = Path("a/1").read_bytes()
    if damage == "block":
        damage = whole[:20] + b"\xff" * (len(whole) - 20 + (compressor is None))
    Path("a/1").write_bytes(damage if isinstance(damage, bytes) else whole[:damage])
    with pytest.raises(DataError, match="Cannot read a/1"):
        array.read()


@pytest.mark.parametrize("n_threads", [1, 3])
def test_any_rows_are_decoded_alike_in_any_order_and_on_any_number_of_threads(
    monkeypatch, n_threads
):
    monkeypatch.setattr("mpical.storage.blosc.Decoders.n_threads", n_threads)
    rng = np.random.default_rng(n_threads)
    values = rng.integers(100, size=(2003, 37)).astype("f4")
    metadata = describe_array(values.shape, values.shape, "f4")
    metadata["compressor"] = metadata["compressor"] | {"blocksize": 1024}
    array = ZarrArray(Path("a"), metadata)
    array.write(values)
    stop = 0
    for _ in range(300):
        start = stop % len(values) if rng.random() < 0.7 else int(rng.integers(len(values)))
        stop = min(len(values), start + int(2 ** rng.uniform(0, 11)))
        assert_array_equal(array.borrow(slice(start, stop)), values[start:stop])
    assert len(array._frames[0,].starts) > 3
