"""The built-in player's clock and its HTTP connection."""

import hashlib
import http.client
import math
import ssl
import time
from dataclasses import replace
from urllib.parse import urlsplit

from hubcache.emulation.hosts.job import File, Job, Title
from hubcache.emulation.hosts.records import Fetch, Kind

RETRY_PAUSES_S = (0.0, 0.1, 0.2, 0.5, 1.0, 1.0, 2.0, 2.0, 2.0)
READ_TIMEOUT_S = 5.0
_READ_BYTES = 1 << 18


class InterruptedFetchError(Exception):
    """The viewer left or sought before the file had come."""


class Client:
    """Fetches one file at a time, tries again after an error, and checks every byte."""

    def __init__(self, job: Job) -> None:
        self._job = job
        scheme, host, *_ = urlsplit(job.origin)
        self._server = http.client.HTTPConnection(host)
        if scheme == "https":
            trust = ssl.create_default_context(cafile=job.ca_file)
            self._server = http.client.HTTPSConnection(host, context=trust)

    def now_s(self) -> float:
        return time.monotonic() - self._job.epoch

    def sleep_until(self, at_s: float) -> None:
        time.sleep(max(at_s - self.now_s(), 0))

    def close(self) -> None:
        self._server.close()

    def fetch(
        self, title: Title, file: File, kind: Kind, until_s: float = math.inf
    ) -> tuple[Fetch, float]:
        """The record, and the seconds from the reply's head to its last byte."""
        fetch = Fetch(self._job.user, file.path, kind, self.now_s(), "failed")
        transfer_s = 0.0
        for pause_s in (*RETRY_PAUSES_S, None):
            try:
                response = self._request(file, until_s)
                head_s = self.now_s()
                size, digest = self._read(response, until_s)
            except (OSError, http.client.HTTPException) as error:
                self.close()
                if self.now_s() >= until_s:
                    raise InterruptedFetchError from None
                fetch = replace(fetch, error=f"{type(error).__name__}: {error}")
                if pause_s is not None:
                    self.sleep_until(min(self.now_s() + pause_s, until_s))
                    fetch = replace(fetch, retries=fetch.retries + 1)
            else:
                transfer_s = self.now_s() - head_s
                source = response.getheader("Hubcache-Source", "").partition(";")[0] or None
                hit = response.getheader("Hubcache-Hit")
                fetch = replace(fetch, outcome="ok", size_bytes=size, source=source, hit=hit)
                break
        fetch = replace(fetch, fetch_ms=(self.now_s() - fetch.at_s) * 1000)
        if fetch.outcome == "ok" and digest != title.digest(file):
            fetch = replace(fetch, outcome="corrupt")
        return fetch, transfer_s

    def _request(self, file: File, until_s: float) -> http.client.HTTPResponse:
        headers = {"Range": "bytes={}-{}".format(*file.byte_range)} if file.byte_range else {}
        self._limit_wait(until_s)
        query = self._job.query and ("&" if "?" in file.path else "?") + self._job.query
        self._server.request("GET", file.path + query, headers=headers)
        response = self._server.getresponse()
        if response.status != (206 if file.byte_range else 200):
            raise http.client.HTTPException(f"status {response.status}")
        return response

    def _read(self, response: http.client.HTTPResponse, until_s: float) -> tuple[int, str]:
        size, digest = 0, hashlib.sha256()
        with response:
            while chunk := response.read1(_READ_BYTES):
                size += len(chunk)
                digest.update(chunk)
                if until_s < math.inf and response.length != 0:
                    self._limit_wait(until_s)
        if response.length:
            raise http.client.HTTPException("the reply was cut short")
        return size, digest.hexdigest()

    def _limit_wait(self, until_s: float) -> None:
        wait_s = min(READ_TIMEOUT_S, until_s - self.now_s())
        if wait_s <= 0:
            raise TimeoutError
        self._server.timeout = wait_s
        if self._server.sock:
            self._server.sock.settimeout(wait_s)
