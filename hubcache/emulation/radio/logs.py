"""Reads throughput logs, rain gauges and the signal levels of microwave links."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import accumulate
from pathlib import Path

from hubcache._documents import suggestion
from hubcache._errors import InputError
from hubcache._text import plain
from hubcache.emulation.radio.series import Series
from hubcache.emulation.radio.sheets import TIME, Record, Sheet, Units

_DURATION: Units = {"duration_ms": 1e-3, "duration_s": 1}
_RATE: Units = {
    f"{word}_{unit}": factor
    for word in ("bandwidth", "rate", "throughput", "capacity")
    for prefix, factor in (("", 1e-6), ("k", 1e-3), ("m", 1), ("g", 1e3))
    for unit in (f"{prefix}bps", f"{prefix}bit_s")
}
_ROUND_TRIP: Units = {"latency_ms": 1, "rtt_ms": 1, "latency_s": 1e3, "rtt_s": 1e3}
_RAIN: Units = dict.fromkeys(("rain_mm_h", "rain_rate_mm_h", "rain_mm_hr", "rain_mmh"), 1)
_RECEIVED = ("rx_dbm", "rsl_dbm", "rx", "rsl")
_SENT = ("tx_dbm", "tsl_dbm", "tx", "tsl")
_LINK = ("link", "link_id", "cml_id", "name")

# Radios report -99, -99.9 or 255 for a level that they do not know.
_KNOWN_DBM = (-99, 99)
# The dry-weather loss is taken low in the range, so that a file may be mostly rain.
_DRY_QUANTILE = 0.1

_Timed = list[tuple[float, Record]]


@dataclass(frozen=True)
class ThroughputLog:
    rate_mbps: Series
    round_trip_ms: Series


def read_throughput(path: Path, name: str | None = None) -> ThroughputLog:
    """`name` chooses among the links of a file that has several."""
    sheet = Sheet(path, (*TIME, *_DURATION, *_RATE, *_ROUND_TRIP, *_LINK))
    rate = sheet.need(_RATE, "bandwidth_kbps or rate_mbps")
    rates = _amounts(sheet, name, rate, _RATE)
    if latency := sheet.find(_ROUND_TRIP):
        return ThroughputLog(rates, _amounts(sheet, name, latency, _ROUND_TRIP))
    for column in sheet.columns:
        if column.startswith(("latency", "rtt", "delay")):
            raise InputError(f"{path}: {column}: give the round trip, and name it latency_ms")
    return ThroughputLog(rates, rates.map(lambda _: 0))


def read_rain(path: Path, name: str | None = None) -> Series:
    """The rain rate in mm/h."""
    sheet = Sheet(path, (*TIME, *_DURATION, *_RAIN, *_LINK))
    return _amounts(sheet, name, sheet.need(_RAIN, "rain_mm_h"), _RAIN)


def read_fades(path: Path, name: str | None = None, dry_loss_db: float | None = None) -> Series:
    """A link's loss in dB above that of dry weather. A missing level keeps its last known value."""
    sheet = Sheet(path, (*TIME, *_RECEIVED, *_SENT, *_LINK))
    received, sent = sheet.need(_RECEIVED, "rx_dbm"), sheet.find(_SENT)
    timed = _of_link(sheet, sheet.timed(sheet.need(TIME, "time")), name)

    def level(record: Record, column: str | None) -> float | None:
        dbm = sheet.number(record, column) if column else None
        return dbm if dbm is not None and _KNOWN_DBM[0] < dbm < _KNOWN_DBM[1] else None

    powers = [level(record, sent) for _, record in timed]
    sent_dbm = next((dbm for dbm in powers if dbm is not None), 0)
    losses = []
    for (at_s, record), power in zip(timed, powers, strict=True):
        sent_dbm = sent_dbm if power is None else power
        if (received_dbm := level(record, received)) is not None:
            if received_dbm > 0:
                cause = f"a received level is negative, got {received_dbm:g}"
                raise sheet.error(record, received, cause)
            losses.append((at_s, sent_dbm - received_dbm, record))
    if not losses:
        raise InputError(f"{path}: {received}: no level{f' of {name}' if name else ''} is known")
    series = _distinct(sheet, received, losses)
    usual_db = sorted(series.values)[int(_DRY_QUANTILE * len(series.values))]
    dry_db = usual_db if dry_loss_db is None else dry_loss_db
    return series.map(lambda loss_db: round(max(loss_db - dry_db, 0), 6))


def _amounts(sheet: Sheet, name: str | None, column: str, units: Units) -> Series:
    duration = sheet.find(_DURATION)
    if duration is None or sheet.find(TIME):
        timed = _of_link(sheet, sheet.timed(sheet.need(TIME, "time_s or duration_ms")), name)
        return _distinct(sheet, column, ((t, sheet.amount(r, column, units), r) for t, r in timed))
    records = [record for _, record in _of_link(sheet, [(0, r) for r in sheet.records], name)]
    lengths_s = (sheet.amount(record, duration, _DURATION) for record in records)
    *times_s, end_s = accumulate(lengths_s, initial=0.0)
    if not end_s:
        raise InputError(f"{sheet.path}: {duration}: every period lasts 0")
    return Series(times_s, [sheet.amount(record, column, units) for record in records], end_s)


def _of_link(sheet: Sheet, timed: _Timed, name: str | None) -> _Timed:
    column = sheet.need(_LINK, "link") if name else sheet.find(_LINK)
    if column is None:
        return timed
    names = list(dict.fromkeys(record.cells.get(column, "") for record in sheet.records))
    listed = f"{', '.join(names):.200}"
    if name is None:
        if len(names) > 1:
            raise InputError(f"{sheet.path}: it holds the links {listed}; choose one with `name`")
        return timed
    if "" in names:
        record = next(r for r in sheet.records if not r.cells.get(column))
        raise sheet.error(record, column, "the value is missing")
    if plain(name) not in names:
        hint = suggestion(name, names) or f"; the links are {listed}"
        raise InputError(f"{sheet.path}: no link is named {name!r}{hint}")
    return [pair for pair in timed if pair[1].cells[column] == plain(name)]


def _distinct(sheet: Sheet, column: str, readings: Iterable[tuple[float, float, Record]]) -> Series:
    first: dict[float, tuple[float, Record]] = {}
    for at_s, value, record in readings:
        earlier, other = first.setdefault(at_s, (value, record))
        if earlier != value:
            raise sheet.error(record, column, f"{other.place} has another value for the same time")
    return Series.of([(at_s, value) for at_s, (value, _) in first.items()])
