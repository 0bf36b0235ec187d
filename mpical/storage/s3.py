"""Objects in S3, through s3fs. Keys and the endpoint come from AWS's usual variables and files."""

import posixpath
import random
import threading
import time
from collections import OrderedDict
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from mpical.arrays import Array
from mpical.errors import ConfigError, DataError, optional

REQUESTS = 8
"""The most that one kind of work has in flight."""
READ_TIMEOUT_S = 30
PAUSES_S = (0.5, 2, 4, 8, 16, 32, 64)
"""The longest waits between the tries of a request. Ranks wait unlike times, from half of these."""
CONNECTION_TRIES = 3
"""A server that cannot be reached at all is more likely misnamed than busy."""
PAGE_BYTES, CACHED_PAGES = 2 << 20, 40
AHEAD_BYTES = PAGE_BYTES * CACHED_PAGES // 2
"""Of one object. More would be dropped before it was read."""
CLIENT_BYTES = (60 << 20) + PAGE_BYTES * (CACHED_PAGES + REQUESTS)
"""What the client and its pages add to a rank."""


@cache
def _client() -> Any:
    client = optional("s3fs", "Stores in S3").S3FileSystem(
        use_listings_cache=False,  # Other ranks are writing.
        skip_instance_cache=True,
        config_kwargs={
            "retries": {"total_max_attempts": 1, "mode": "standard"},
            "read_timeout": READ_TIMEOUT_S,
            "max_pool_connections": 3 * REQUESTS,
        },
    )
    client.retries = 1  # `ask` does the trying again.
    return client


@dataclass(frozen=True, order=True)
class ObjectPath:
    """As much of pathlib's interface as stores need. A folder exists while it holds an object."""

    key: str
    """With the bucket in front."""

    @classmethod
    def parse(cls, option: str, url: str) -> "ObjectPath":
        parts = [part for part in url[len("s3://") :].replace("::", "/").split("/") if part]
        if len(parts) < 2 or {".", ".."} & set(parts):
            raise ConfigError(f"{option} cannot be {url}. Write it like s3://bucket/name.")
        return cls("/".join(parts))

    def __str__(self) -> str:
        return f"s3://{self.key}"

    def __truediv__(self, name: str) -> "ObjectPath":
        return ObjectPath(f"{self.key}/{name}")

    @property
    def name(self) -> str:
        return posixpath.basename(self.key)

    @property
    def suffix(self) -> str:
        return posixpath.splitext(self.key)[1]

    @property
    def parent(self) -> "ObjectPath":
        return ObjectPath(posixpath.dirname(self.key))

    def with_name(self, name: str) -> "ObjectPath":
        return self.parent / name

    def resolve(self) -> "ObjectPath":
        return self

    def is_file(self) -> bool:
        return self._first_key(self.key) == self.key

    def is_dir(self) -> bool:
        return self._first_key(self.key + "/") is not None

    def is_symlink(self) -> bool:
        return False

    def exists(self) -> bool:
        return self.is_file() or self.is_dir()

    def iterdir(self) -> Iterator["ObjectPath"]:
        keys = (key.rstrip("/") for key in self.ask("ls", self.key + "/"))
        return (ObjectPath(key) for key in keys if key != self.key)

    def objects(self) -> dict[str, tuple[int, str]]:
        """Return the size and tag of each object below this."""
        found, start = self.ask("find", self.key, detail=True), len(self.key) + 1
        return {k[start:]: (v["size"], v["ETag"]) for k, v in found.items() if k[start:].strip("/")}

    def read_bytes(self) -> bytes:
        return self.ask("cat_file", self.key, max_concurrency=1)

    def write_bytes(self, contents: Any) -> None:
        self.ask("pipe_file", self.key, bytes(contents))

    def upload(self, file_name: str) -> None:
        self.ask("put_file", file_name, self.key, chunksize=8 << 20, max_concurrency=2)

    def copy(self, target: "ObjectPath") -> None:
        self.ask("cp_file", self.key, target.key)

    def unlink(self, missing_ok: bool = True) -> None:
        self.ask("rm_file", self.key)

    def remove_tree(self) -> None:
        # Key by key, since s3fs would take a name with brackets or stars for a pattern.
        with ThreadPoolExecutor(REQUESTS) as pool:
            list(pool.map(ObjectPath.unlink, [self, *(self / name for name in self.objects())]))

    def change_if(self, method: str, **conditions: Any) -> None:
        """Put or delete the object on a condition. To learn whether that held, read it."""
        bucket, _, key = self.key.partition("/")
        try:
            self.ask("call_s3", method, Bucket=bucket, Key=key, **conditions)
        except (DataError, FileNotFoundError) as error:
            if _answer(error)[1] not in (404, 409, 412):
                raise

    def ask(self, method: str, *arguments: Any, **keywords: Any) -> Any:
        """Only an answer that says so counts as absence: a missing chunk may stand for zeros."""
        client = _client()
        for n_tries, pause_s in enumerate((*PAUSES_S, 0), start=1):
            try:
                return getattr(client, method)(*arguments, **keywords)
            except Exception as error:
                code, status = _answer(error)
                if isinstance(error, FileNotFoundError) and code != "NoSuchBucket":
                    raise FileNotFoundError(2, "No such object", str(self)) from error
                is_busy = status >= 500 or status == 429 or code == "RequestTimeout"
                is_busy &= status != 501
                may_pass = is_busy or (not status and n_tries < CONNECTION_TRIES)
                if not (may_pass and pause_s):
                    raise self._failure(error, is_busy) from error
            time.sleep(pause_s * random.uniform(0.5, 1))

    def _failure(self, error: Exception, is_busy: bool) -> DataError:
        remedy = "Check the bucket, AWS_ENDPOINT_URL, AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY."
        if is_busy:
            remedy = "It was still busy after a minute. Use fewer ranks, or try again later."
        cause = str(error).rstrip(".") or type(error).__name__
        return DataError(f"S3 failed on {self}: {cause}. {remedy}")

    def _first_key(self, start: str) -> str | None:
        bucket, _, prefix = start.partition("/")
        reply = self.ask("call_s3", "list_objects_v2", Bucket=bucket, Prefix=prefix, MaxKeys=1)
        return next((f"{bucket}/{found['Key']}" for found in reply.get("Contents", [])), None)


def _answer(error: BaseException | None) -> tuple[str, int]:
    """Return the code and the HTTP status with which the server refused, if it did."""
    while error:
        if isinstance(reply := getattr(error, "response", None), dict) and "Error" in reply:
            status = reply.get("ResponseMetadata", {}).get("HTTPStatusCode", 0)
            return reply["Error"].get("Code", ""), status
        error = error.__cause__
    return "", 0


class ObjectReader:
    """Reads an object in pages, which are fetched side by side and kept for a while."""

    _pages: OrderedDict[tuple[str, str, int], Future[bytes]] = OrderedDict()  # noqa: RUF012
    _lock, _pool = threading.Lock(), ThreadPoolExecutor(REQUESTS)

    def __init__(self, path: ObjectPath) -> None:
        facts = path.ask("info", path.key)
        self.path, self.size, self.tag = path, facts["size"], facts.get("ETag")

    def expect(self, start: int, stop: int) -> list[Future[bytes]]:
        pages = range(start // PAGE_BYTES, -(-min(stop, self.size) // PAGE_BYTES))
        return [self._page(number) for number in pages]

    def read_into(self, offset: int, out: Array) -> int:
        """Fill (n_byte,) uint8 as far as the object goes, and return how far that is."""
        n_read = 0
        for page in self.expect(offset, offset + out.size):
            skipped = (offset + n_read) % PAGE_BYTES
            part = np.frombuffer(page.result(), np.uint8)[skipped:][: out.size - n_read]
            out[n_read : n_read + len(part)] = part
            n_read += len(part)
        return n_read

    def _page(self, number: int) -> Future[bytes]:
        key, start = (self.path.key, self.tag, number), number * PAGE_BYTES
        with self._lock:
            page = self._pages.pop(key, None)
            if page is None or (page.done() and page.exception()):
                span = {"start": start, "end": min(start + PAGE_BYTES, self.size)}
                page = self._pool.submit(self.path.ask, "cat_file", self.path.key, **span)
            self._pages[key] = page
            if len(self._pages) > CACHED_PAGES:
                self._pages.popitem(last=False)
        return page
