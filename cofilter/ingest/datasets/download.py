"""Fetch NGSIM from the official portal, which runs Socrata's SODA 2."""

import os
import shutil
import time
from contextlib import suppress
from dataclasses import dataclass
from email.utils import parsedate_to_datetime
from pathlib import Path

import httpx
import tenacity

from cofilter.errors import BrokenOffError, CofilterError, InputError
from cofilter.ingest.tracks import ngsim
from cofilter.support import progress
from cofilter.support.services import check_proxies
from cofilter.support.storage import atomic, digest, remove_unfinished, write_text
from cofilter.workspace import Workspace

PORTAL = "https://data.transportation.gov"
TOKEN_VARIABLE = "COFILTER_PORTAL_TOKEN"
_RESOURCE = "/resource/8ect-6jqj.csv"
# The oldest endpoints stop at 50,000 rows, silently.
PAGE_ROWS = 50_000
_ORDER = "vehicle_id,global_time,local_y,local_x"
_ATTEMPTS, _LONGEST_WAIT_S, _ANSWER_S = 7, 600, 120
_TOO_SLOW = (408, 500, 504)  # A query that runs out of time may end with any of these.
_LARGEST_ID = 1 << 20


class _PassingError(Exception):
    def __init__(self, cause: str, wait_s: float | None = None) -> None:
        super().__init__(cause)
        self.wait_s = wait_s


class _TooSlowError(Exception):
    """A query timed out, where a smaller one may not."""


def download(
    workspace: Workspace, site: str, vehicles: tuple[int, int] | None = None, url: str = PORTAL
) -> Path:
    """One CSV, verified against the server's count. Pages already fetched are kept and reused."""
    site = ngsim.site_named(site)
    if site not in ngsim.SITES:
        raise InputError(f"NGSIM has no site {site!r}. Choose from {', '.join(ngsim.SITES)}.")
    name = site + (f"-vehicles-{vehicles[0]}-{vehicles[1]}" if vehicles else "")
    name += "" if url == PORTAL else f"-{digest(url)[:6]}"
    target = workspace.prepared() / "downloads" / f"{name}.csv"
    folder = target.parent / f".{name}"
    with workspace.locked(f"download-{name}"):
        if target.exists():
            progress.say(f"Already downloaded. To fetch it again, delete {target}.")
            return target
        with _client(url) as client:
            pages = _Portal(client, site, folder).pages(*vehicles or (0, _LARGEST_ID))
        remove_unfinished(folder)
        with atomic(target) as draft, draft.open("wb") as whole:
            for number, page in enumerate(pages):
                with page.open("rb") as rows:
                    header = rows.readline()
                    whole.write(header if number == 0 else b"")
                    shutil.copyfileobj(rows, whole)
        shutil.rmtree(folder)
    return target


def _client(url: str) -> httpx.Client:
    token = os.environ.get(TOKEN_VARIABLE, "").strip()
    if not (token.isascii() and token.isprintable()):
        raise InputError(f"{TOKEN_VARIABLE} holds characters that no token has. Copy it again.")
    check_proxies()
    if not url.startswith(("http://", "https://")):
        raise InputError(f"The portal's address must begin with https://, unlike {url!r}.")
    try:
        # Redirects are not followed: they would carry the token to another host.
        return httpx.Client(
            base_url=url.rstrip("/").removesuffix(_RESOURCE),
            headers={"X-App-Token": token} if token else {},
            timeout=httpx.Timeout(_ANSWER_S, connect=5),
        )
    except httpx.InvalidURL as error:
        raise InputError(f"{url!r} is no address ({error}). Check --base-url.") from None


@dataclass
class _Portal:
    client: httpx.Client
    site: str
    folder: Path

    def pages(self, first: int, last: int) -> list[Path]:
        total = self._count(first, last)
        if not total:
            raise InputError(f"The portal has no such vehicles at {self.site}. Widen --vehicles.")
        with progress.stage(f"Downloading {total:,} rows of {self.site}", total) as advance:
            return self._fetch(first, last, total, advance)

    def _fetch(self, first: int, last: int, rows: int, advance: progress.Advance) -> list[Path]:
        """Halve a range of ids until it comes whole. Deep offsets would stall the server."""
        page = self.folder / f"{first}-{last}-{rows}.csv"
        middle = (first + last) // 2
        halved = self.folder / f"{first}-{middle}-of-{rows}.count"
        if rows and not page.exists() and not halved.exists():
            if first == last:
                write_text(page, "".join(self._one_vehicle(first, rows)))
            elif rows <= PAGE_ROWS:
                with suppress(_TooSlowError):
                    if len(lines := self._lines(first, last, rows)) == 1 + rows:
                        write_text(page, "".join(lines))
        if page.exists() or not rows:
            advance(rows)
            return [page] if rows else []
        if not halved.exists():
            write_text(halved, str(self._count(first, middle)))
        below = int(halved.read_text())
        if below > rows:
            shutil.rmtree(self.folder)
            raise CofilterError("The portal's counts changed during the download. Run it again.")
        return self._fetch(first, middle, below, advance) + self._fetch(
            middle + 1, last, rows - below, advance
        )

    def _one_vehicle(self, vehicle: int, rows: int) -> list[str]:
        """An id cannot be halved, but its offsets are shallow."""
        lines = self._lines(vehicle, vehicle, rows)
        while 0 < len(lines) <= rows and (
            more := self._lines(vehicle, vehicle, rows, len(lines) - 1)[1:]
        ):
            lines += more
        if len(lines) != 1 + rows:
            raise CofilterError(
                f"The portal counts {rows:,} rows for vehicle {vehicle} but sent "
                f"{len(lines[1:]):,}. Run the command again later; it resumes here."
            )
        return lines

    def _lines(self, first: int, last: int, rows: int, offset: int = 0) -> list[str]:
        """The header and the rows that came whole. One more is asked for, to see a wrong count."""
        query = {"$where": self._where(first, last), "$order": _ORDER, "$limit": str(rows + 1)}
        text = self._get(
            query | ({"$offset": str(offset)} if offset else {}), may_halve=first < last
        )
        lines = [line + "\n" for line in text.splitlines() if line]
        if lines and not text.endswith("\n"):
            is_whole = text.endswith('"') and lines[-1].count('"') % 2 == 0
            return lines if is_whole and lines[-1].count(",") == lines[0].count(",") else lines[:-1]
        return lines

    def _where(self, first: int, last: int) -> str:
        return f"location='{self.site}' AND vehicle_id >= {first} AND vehicle_id <= {last}"

    def _count(self, first: int, last: int) -> int:
        answer = self._get({"$select": "count(*)", "$where": self._where(first, last)})
        try:
            return int(answer.split()[1].strip('"'))
        except (IndexError, ValueError):
            raise CofilterError(
                f"{self.client.base_url.host} does not answer like the NGSIM portal. "
                "Check --base-url."
            ) from None

    def _get(self, query: dict[str, str], may_halve: bool = False) -> str:
        retrying = tenacity.Retrying(
            retry=tenacity.retry_if_exception_type(_PassingError),
            wait=_patience,
            stop=tenacity.stop_after_attempt(_ATTEMPTS),
            reraise=True,
        )
        try:
            return retrying(self._get_once, query, may_halve)
        except _PassingError as error:
            raise self._failure(f"{error} {_ATTEMPTS} times") from None

    def _settled(self, query: dict[str, str]) -> httpx.Response:
        """A query that is still at work answers 202, and is asked for again. That is no failure."""
        waited_s = 0.0
        while (response := self.client.get(_RESOURCE, params=query)).status_code == 202:
            asked_s = _seconds_until(response.headers.get("Retry-After", ""))
            wait_s = max(asked_s or min(0.3 * waited_s, 30), 0.5)
            waited_s += wait_s
            if waited_s > _LONGEST_WAIT_S:
                raise self._failure(f"has not finished a query in {_LONGEST_WAIT_S // 60} minutes")
            time.sleep(wait_s)
        return response

    def _get_once(self, query: dict[str, str], may_halve: bool) -> str:
        try:
            response = self._settled(query)
        except (httpx.ConnectError, httpx.ConnectTimeout, httpx.ProxyError):
            if not self.folder.exists():
                raise CofilterError(
                    f"The portal at {self.client.base_url.host} cannot be reached. Check the "
                    "connection and any proxy. To work without a network, give the path of "
                    "NGSIM's files as the source, or the name dlr:junction or simulated."
                ) from None
            raise _PassingError("could not be reached") from None
        except httpx.RequestError as error:
            if may_halve and isinstance(error, httpx.ReadTimeout):
                raise _TooSlowError from None
            raise _PassingError("dropped the connection") from None
        status = response.status_code
        if status in _TOO_SLOW and may_halve:
            raise _TooSlowError
        if status in (408, 429) or status >= 500:
            wait_s = _seconds_until(response.headers.get("Retry-After", ""))
            if wait_s and wait_s > _LONGEST_WAIT_S:
                raise self._failure(f"asks for a pause of {wait_s / 60:.0f} minutes")
            raise _PassingError(f"answered HTTP {status}", wait_s)
        if response.has_redirect_location:
            target = str(response.url.join(response.headers["Location"]).copy_with(query=None))
            raise CofilterError(
                f"The portal redirects to {target}. That is not followed, since it could pass on "
                f"the token. If you trust it, give --base-url {target.removesuffix(_RESOURCE)}"
            )
        if status in (404, 410):
            raise CofilterError(
                f"The portal answered HTTP {status}, so the data set may have moved. Find NGSIM's "
                f"vehicle trajectories on {PORTAL}, export them as CSV, and give that file to "
                "`cofilter run`. If you gave --base-url, check that."
            )
        if status != 200:
            cure = TOKEN_VARIABLE if status in (401, 403) else "--base-url"
            raise CofilterError(
                f"The portal answered HTTP {status}{self._reason(response)}. Check {cure}."
            )
        return response.text

    def _reason(self, response: httpx.Response) -> str:
        try:
            reason = str(response.json()["message"])
        except (ValueError, KeyError, TypeError):
            reason = "" if response.text.lstrip().startswith("<") else response.text
        reason = " ".join(
            reason.replace(self.client.headers.get("X-App-Token", "\0"), "***").split()
        )
        return f": {reason[:300].rstrip('.')}" if reason else ""

    def _failure(self, cause: str) -> CofilterError:
        return BrokenOffError(
            f"The portal at {self.client.base_url.host} {cause}. Check the connection and run "
            f"the command again; it resumes. A token in {TOKEN_VARIABLE} avoids throttling."
        )


def _patience(attempt: tenacity.RetryCallState) -> float:
    error = attempt.outcome.exception() if attempt.outcome else None
    assert isinstance(error, _PassingError)
    wait_s = 0.5 * 2 ** (attempt.attempt_number - 1) if error.wait_s is None else error.wait_s
    if attempt.attempt_number < _ATTEMPTS:
        progress.say(f"The portal {error}. Trying again in {wait_s:.1f} s.")
    return wait_s


def _seconds_until(retry_after: str) -> float | None:
    """The header holds seconds or a date."""
    if retry_after.replace(".", "", 1).isdecimal():
        return float(retry_after)
    try:
        return max(0.0, parsedate_to_datetime(retry_after).timestamp() - time.time())
    except ValueError:
        return None
