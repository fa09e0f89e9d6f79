"""Which column of a table holds which field of a request."""

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from itertools import chain

from hubcache._cells import is_clock, is_compact_date, is_date_or_clock
from hubcache._errors import InputError
from hubcache._tables import Table, column_key
from hubcache.evaluation.traces.times import (
    are_dates,
    are_moments,
    is_compact_clock,
    mostly,
    rises,
    values_of,
)
from hubcache.evaluation.traces.units import SIZE_UNITS, TIME_UNITS

_TIMES = ("time", "timestamp")
COLUMNS = {
    "time": (
        *_TIMES,
        *("ts", "datetime", "date_time", "time_stamp", "time_utc"),
        *(f"{name}_{unit}" for name in _TIMES for unit in TIME_UNITS),
    ),
    "site": ("site", "site_id", "site_name", "location", "node", "cell", "cell_id", "pop"),
    "video": (
        *("video", "video_id", "video_name", "object", "object_id", "obj_id"),
        *("content", "content_id", "item", "item_id", "url", "uri", "key"),
    ),
    "size": (
        *("size", "bytes", "object_size", "obj_size", "video_size"),
        *(f"size_{unit}" for unit in SIZE_UNITS),
    ),
    "client": ("client", "client_id", "client_ip", "user", "user_id"),
    "date": ("date",),
}
# For a field with none of those headers, the best first. They are the names of W3C logs, nginx,
# Caddy, Traefik, Envoy, Cloudflare, Google Cloud, the Elastic schema, MovieLens and Wikimedia.
_FURTHER = {
    "video": """cs_uri cs_uri_stem request_uri client_request_uri http_request_request_url
        request_url url_original url_full url_path request_path client_request_path path movie_id
        hashed_path_query hashed_host_path_query video_id object_id item_id request""",
    "time": "time_iso8601 time_local msec edge_start_timestamp start_utc relative_unix",
    "size": """sc_bytes body_bytes_sent bytes_sent edge_response_body_bytes edge_response_bytes
        http_request_response_size http_response_body_bytes downstream_content_size
        response_body_size response_body_len response_size response_bytes content_length""",
    "client": """c_ip remote_addr request_client_ip request_remote_ip remote_ip client_host
        http_request_remote_ip source_ip id_orig_h""",
    "status": """sc_status edge_response_status http_request_status http_response_status_code
        downstream_status status status_code response_status response_code http_status""",
    "method": """cs_method client_request_method http_request_request_method request_method
        http_request_method method http_method""",
    "query": "cs_uri_query",
}
_OF_LOGS = ("status", "method", "query")
_LONE_HEADERS = ("id", "title", "name", "file", "filename", "movie", "film", "videos", "urls")
HEADERS = (*chain(*COLUMNS.values()), *" ".join(_FURTHER.values()).split(), *_LONE_HEADERS)

_TIME_WORD = re.compile(
    r"time|(^|_)date|stamp|epoch|clock|arrival|^(t|ts|when|start|elapsed)(_|$)|_(at|ts)$"
)
_SURELY_TIMES = ("request_time", "start_time", "event_time", "arrival_time")
_DURATION_WORD = re.compile(
    r"duration|taken|latency|response|upstream|watch|serv|process|first_?byte|ttfb|ttl|wait|out\b"
    r"|play|view|load|transfer|connect|run_?time|life|expir|modif|publish|releas|next|zone"
)
_SIZE_WORD = re.compile(r"size|bytes|octets|(^|_)([kmg]i?b|[kmg]?bits?)$")
_OTHER_SIZE = re.compile(r"receiv|request_|^cs_|header|cache|buffer|screen|window|_in$|_read$")


def find_columns(
    table: Table, sites: Collection[str], chosen: Mapping[str, str]
) -> tuple[dict[str, int], list[str]]:
    """The column of each field that has one, and notes on what was assumed."""
    at, notes = _by_header(table, chosen), []
    if not at and (table.header is None or table.width == 1):
        at = {f: i for f, i in _by_order(table, sites).items() if f not in chosen}
        order = ", ".join(f"{table.label(index)} as {field}" for field, index in at.items())
        notes.append(f"No known header, so read {order}; --column changes that.")
    if "video" not in at:
        raise InputError(
            f"{table.path}: video: cannot tell which column holds it; {table.describe()}. "
            "Name the columns, such as --column time=1 --column video=2"
        )
    if "time" not in chosen:
        _settle_time(table, at)
    if "date" in at and not ("time" in at and _is_day_and_clock(table, at["date"], at["time"])):
        if "date" in chosen and "time" in at:
            raise InputError(
                f"{table.path}: date: it goes with times of day, which "
                f"{table.label(at['time'])!r} does not hold; {table.describe()}"
            )
        del at["date"]
    if table.header and "size" not in chosen and "size" not in at:
        _settle_size(table, at)
    notes += table.leftovers(at.values())
    if "time" not in at:
        notes.append("No time column, so the rows are replayed one a second.")
    return at, notes


def _by_header(table: Table, chosen: Mapping[str, str]) -> dict[str, int]:
    keys = [column_key(name) for name in table.header or ()]
    fields = COLUMNS | dict.fromkeys(_OF_LOGS, ("\0",))
    taken = table.find(fields, dict.fromkeys(fields, "none") | dict(chosen)).values()
    further: dict[str, int] = {}
    run_together = [key.replace("_", "") for key in keys]  # as in ClientRequestURI
    for field, names in _FURTHER.items():
        if field not in chosen and not set(keys) & set(COLUMNS.get(field, ())):
            found = (
                run_together.index(n) for n in names.replace("_", "").split() if n in run_together
            )
            if (index := next((i for i in found if i not in taken), None)) is not None:
                further[field] = index
    # A table of requests may have a status or an address too, and is still replayed as it is.
    if table.format not in ("w3c", "jsonl") and "video" not in further and "sc_status" not in keys:
        further = {f: i for f, i in further.items() if f in ("time", "size")}
    codes = table.sampled(further["status"]) if "status" in further else []
    if not mostly([bool(re.fullmatch(r"\d{3}|0", code)) for code in codes]):
        further.pop("status", None)
    if "video" not in further or keys[further["video"]] != "cs_uri_stem":
        further.pop("query", None)
    return table.find(fields, {f: str(i + 1) for f, i in further.items()} | dict(chosen))


def _is_day_and_clock(table: Table, date: int, time: int) -> bool:
    clocks = table.sampled(time)
    if any(is_clock(text) for text in clocks):
        return True
    dated = [is_date_or_clock(text) or is_compact_date(text) for text in table.sampled(date)]
    return mostly(dated) and all(map(is_compact_clock, clocks))


def _unused(table: Table, at: Mapping[str, int]) -> dict[int, str]:
    free = (i for i in range(table.width) if i not in at.values() and table.sampled(i))
    return {index: column_key(table.label(index)) for index in free}


def _settle_time(table: Table, at: dict[str, int]) -> None:
    """Put in `at` the column that says when each request came, unless that is in doubt."""
    if "time" in at and "date" in at and _is_day_and_clock(table, at["date"], at["time"]):
        return
    date = at.pop("date", None)
    unused = _unused(table, at)
    named = [i for i, key in unused.items() if i == date or _may_be_time(key, table.sampled(i))]
    moments = [i for i in named if i == date or are_moments(table.sampled(i))]
    clocks = [i for i in moments if mostly([is_clock(text) for text in table.sampled(i)])]
    dated = [i for i in moments if are_dates(table.sampled(i))]
    days = [i for i in dated if ":" not in table.sampled(i)[0].removesuffix(" 00:00:00")]
    if "time" in at:
        if len(days) == 1 and any(map(is_clock, table.sampled(at["time"]))):
            at["date"] = days[0]
        else:
            _check_time(table, at["time"], moments, days)
    elif len(moments) == 2 and len(clocks) == len(days) == 1:
        at["date"], at["time"] = days[0], clocks[0]
    elif date is not None and date in dated and date not in days:
        at["time"] = date
    elif moments:
        rising = [i for i in moments if rises(table.sampled(i))]
        if len(moments) > 1 or not (
            rising or unused[moments[0]] in _SURELY_TIMES or date in moments
        ):
            raise _doubt(table, "time", moments)
        at["time"] = moments[0]
    elif numeric := [i for i in named if values_of(table.sampled(i))]:
        # In nginx, request_time is how long the answer took.
        limits_s = {i: 60 if unused[i] == "request_time" else 1 for i in numeric}
        likely = [
            i
            for i in numeric
            if rises(table.sampled(i)) and not _like_durations(table.sampled(i), limits_s[i])
        ]
        if not likely:
            raise _duration(table, numeric[0])
        if len(likely) > 1:
            raise _doubt(table, "time", likely)
        at["time"] = likely[0]


def _may_be_time(key: str, cells: Sequence[str]) -> bool:
    counted = re.fullmatch(r"([^_]{2,})(_(since|from|after|elapsed).*)?", key)
    if not (
        _TIME_WORD.search(key) or (counted and counted[1] in TIME_UNITS) or are_dates(cells[:50])
    ):
        return False
    return not _DURATION_WORD.search(key) or (are_moments(cells) and rises(cells))


def _check_time(table: Table, index: int, moments: Sequence[int], days: Collection[int]) -> None:
    """Refuse plain numbers under the header of a time where they seem to be durations."""
    cells = table.sampled(index)
    if not (values := values_of(cells)) or are_moments(cells):
        return
    span, factors = max(values) - min(values), {u.factor for u in TIME_UNITS.values()}
    for rival in moments:
        theirs = values_of(table.sampled(rival)) or [0]
        if not (other := max(theirs) - min(theirs)) or not rises(table.sampled(rival)):
            continue
        agree = any(0.5 < span * f / other < 2 for f in (*factors, 1e3, 1e6, 1e9))
        if not rises(cells) or not (agree or rival in days):
            raise _doubt(table, "time", [rival, index])
    if len(cells) >= 20 and not rises(cells) and _like_durations(cells):
        raise _duration(table, index)


def _like_durations(cells: Sequence[str], below: float = 1) -> bool:
    values = values_of(cells)
    return bool(values) and values[0] != 0 and mostly([value < below for value in values])


def _settle_size(table: Table, at: dict[str, int]) -> None:
    sized = [
        index
        for index, key in _unused(table, at).items()
        if _SIZE_WORD.search(key)
        and not _OTHER_SIZE.search(key)
        and mostly([cell[0].isdigit() for cell in table.sampled(index)])
    ]
    if len(sized) > 1:
        raise _doubt(table, "size", sized)
    if sized:
        at["size"] = sized[0]


def _doubt(table: Table, field: str, indexes: Sequence[int]) -> InputError:
    either = " or ".join(f"column {i + 1} ({table.label(i)!r})" for i in indexes)
    return InputError(
        f"{table.path}: {field}: it could be {either}; choose with "
        f"--column {field}={indexes[0] + 1}, or do without by --column {field}=none"
    )


def _duration(table: Table, index: int) -> InputError:
    return InputError(
        f"{table.path}: time: {table.label(index)!r} looks like a duration, not the time of each "
        f"request; take it all the same with --column time={index + 1}, "
        "or replay one row a second with --column time=none"
    )


def _by_order(table: Table, sites: Collection[str]) -> dict[str, int]:
    """The one usual order of columns that fits a file with no header. Nothing, if several do."""
    columns = [table.sampled(index) for index in range(table.width)]
    joined = (re.fullmatch(r"[\d.]+([:^~#@!*]+)[^:]+\1.+", cell) for cell in columns[0])
    if table.width == 1 and all(joined) and not are_dates(columns[0]):
        raise InputError(
            f"{table.path}: {table.describe()}, which could be one name or several cells; "
            "give --separator, or --column video=1"
        )
    orders = [
        ("video",),
        ("site", "video"),
        ("time", "video"),
        ("time", "site", "video"),
        ("time", "video", "size"),
        ("time", "site", "video", "size"),
        ("client", "video", "rating", "moment"),  # MovieLens, and the many sets that follow it
    ]
    tests: dict[str, Callable[[list[str]], bool]] = {
        "time": rises,
        "moment": lambda cells: are_moments(cells) and not are_moments(columns[0]),
        "site": lambda cells: mostly([cell in sites for cell in cells]),
        "size": lambda cells: (
            mostly([cell[0].isdigit() for cell in cells]) and not tests["moment"](cells)
        ),
        "video": lambda cells: (
            table.width == 1 or not (mostly([cell in sites for cell in cells]) or are_dates(cells))
        ),
        "client": lambda cells: not tests["site"](cells),
        "rating": lambda cells: all(re.fullmatch(r"(\d|10)(\.\d)?", cell) for cell in cells),
    }
    fitting = [
        order
        for order in orders
        if len(order) == table.width
        and all(tests[field](cells) for field, cells in zip(order, columns, strict=True))
    ]
    order = fitting[0] if len(fitting) == 1 else ()
    return {"time" if f == "moment" else f: i for i, f in enumerate(order) if f != "rating"}
