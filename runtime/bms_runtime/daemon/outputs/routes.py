"""What each HTTP route answers."""

import math
import re
import tempfile
from http import HTTPStatus
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import parse_qs

import msgspec

from bms_bridge import InputError
from bms_bridge.cyclers.plans import MAX_POSTED_ROWS, read_plan
from bms_bridge.settings import convert
from bms_runtime.alarms.names import MEANINGS as ALARM_MEANINGS
from bms_runtime.daemon.charts import capacity_trajectory, voltage_curve
from bms_runtime.daemon.missions import judge_mission
from bms_runtime.daemon.outputs.health import health
from bms_runtime.daemon.outputs.metrics import metrics_text
from bms_runtime.daemon.outputs.tables import FLEET_COLUMNS, LOG_COLUMNS, as_csv, by_column, fleet_rows, log_row
from bms_runtime.daemon.pack import Pack
from bms_runtime.daemon.roster import Roster
from bms_runtime.daemon.state import STATUS_MEANINGS
from bms_runtime.daemon.storage.history import MAX_ROWS, AlarmEvent, Cycle, Row
from bms_runtime.diagnostics.findings import CAUSES
from bms_runtime.diagnostics.report import CellHealth
from bms_runtime.eod.mission import Mission
from bms_runtime.ranking import WORDS as CONDITION_WORDS
from bms_runtime.util.wording import some_of

_DASHBOARD = Path(__file__).parent.parent / "dashboard"
_KINDS = {".html": "text/html", ".js": "text/javascript", ".css": "text/css", ".svg": "image/svg+xml"}
_FILES = {f"/{path.relative_to(_DASHBOARD)}": path for path in _DASHBOARD.rglob("*") if path.suffix in _KINDS}
_FILES["/"] = _FILES.pop("/index.html")
_OF_DAEMON = ("/health", "/metrics", "/api/state", "/api/fleet", "/api/fleet.csv", "/api/words")
_QUICK = ("state", "voltages", "acknowledge")
_OF_PACK = (*_QUICK, "history", "history.csv", "cycles", "alarms", "cells", "forecast", "plan")
_PACK_ROUTE = re.compile(rf"/api/packs/([^/]+)/({'|'.join(map(re.escape, _OF_PACK))})")
_ROUTES = f"/, {', '.join(_OF_DAEMON)}, and /api/packs/ID/ with {', '.join(_OF_PACK)}"
_CSV = "text/csv; charset=utf-8"
_LATEST_UNIX_S = 1e11


class Response(NamedTuple):
    body: bytes
    kind: str = "application/json"
    code: HTTPStatus = HTTPStatus.OK


class Refusal(Exception):
    def __init__(self, code: HTTPStatus, message: str) -> None:
        super().__init__(message)
        self.code = code


def slow_for(request: dict[str, Any]) -> str | None:
    """The id of the pack, if the request makes one read its disk or work out a forecast."""
    found = _PACK_ROUTE.fullmatch(request.get("PATH_INFO", ""))
    return found[1] if found and found[2] not in _QUICK else None


def route(request: dict[str, Any], roster: Roster) -> Response:
    path = request.get("PATH_INFO") or "/"
    found = _PACK_ROUTE.fullmatch(path)
    if not found and path not in (*_FILES, *_OF_DAEMON):
        raise Refusal(HTTPStatus.NOT_FOUND, f"The routes are {_ROUTES}.")
    allowed = ("POST",) if found and found[2] in ("plan", "acknowledge") else ("GET", "HEAD")
    if request["REQUEST_METHOD"] not in allowed:
        raise Refusal(HTTPStatus.METHOD_NOT_ALLOWED, f"Use {allowed[0]} here.")
    if path in _FILES:
        return Response(_FILES[path].read_bytes(), f"{_KINDS[_FILES[path].suffix]}; charset=utf-8")
    if not found:
        return _of_daemon(path, roster)
    if (pack := roster.get(found[1])) is None:
        ids = some_of([one.id for one in roster])
        raise Refusal(HTTPStatus.NOT_FOUND, f"The packs' ids are {ids}." if ids else "No pack has appeared yet.")
    if found[2] == "history.csv":
        return Response(as_csv(LOG_COLUMNS, map(log_row, _history(pack, request, thinned=False))), _CSV)
    return Response(msgspec.json.encode(_of_pack(pack, found[2], request)))


def _of_daemon(path: str, roster: Roster) -> Response:
    if path == "/health":
        report = health(roster)
        code = HTTPStatus.OK if report["ok"] else HTTPStatus.SERVICE_UNAVAILABLE
        return Response(msgspec.json.encode(report), code=code)
    if path == "/api/words":
        words = {"statuses": STATUS_MEANINGS, "alarms": ALARM_MEANINGS, "causes": CAUSES, "conditions": CONDITION_WORDS}
        return Response(msgspec.json.encode(words))
    if path == "/api/fleet.csv":
        return Response(as_csv(FLEET_COLUMNS, fleet_rows(roster)), _CSV)
    if path == "/api/fleet":
        table = by_column(FLEET_COLUMNS, fleet_rows(roster))
        return Response(msgspec.json.encode({"packs": table, "warnings": roster.warnings}))
    states = [pack.state() for pack in roster]
    if path == "/metrics":
        problems = sum(map(len, list(roster.problems.values())))
        return Response(metrics_text(states, problems), "text/plain; version=0.0.4; charset=utf-8")
    return Response(msgspec.json.encode({"packs": states, "warnings": roster.warnings}))


def _history(pack: Pack, request: dict[str, Any], thinned: bool) -> list[Row]:
    query = parse_qs(request.get("QUERY_STRING", ""))
    span_s = _number(query, "seconds", 86_400, 1e10)
    points = round(_number(query, "points", 500, 10_000)) if thinned else None
    end_s = pack.time_s
    if query.keys() & {"from", "to"}:
        dates = _number(query, "from", 1, _LATEST_UNIX_S), _number(query, "to", _LATEST_UNIX_S, _LATEST_UNIX_S)
        if not (times_s := pack.store.times_between(*dates)):
            return []
        end_s = times_s[-1]
        span_s = end_s - times_s[0] + 1e-4  # So that rounding cannot lose the first row.
    rows = pack.store.rows(span_s, end_s, points)
    if len(rows) > MAX_ROWS:
        raise InputError(f"That range has over {MAX_ROWS:,} rows. Choose a shorter one, or use `bms history`.")
    return rows


def _of_pack(pack: Pack, name: str, request: dict[str, Any]) -> dict[str, Any]:
    if name == "state":
        return pack.state()
    if name == "voltages":
        return pack.voltages()
    if name == "history":
        rows = _history(pack, request, thinned=True)
        return by_column(Row._fields, rows) | {"power_w": [row.voltage_v * row.current_a for row in rows]}
    if name == "cycles":
        return by_column(Cycle._fields, pack.store.cycles())
    if name == "alarms":
        return by_column(AlarmEvent._fields, pack.store.events())
    if name == "cells":
        return by_column(CellHealth.__struct_fields__, list(map(msgspec.structs.astuple, pack.cell_report())))
    if name == "acknowledge":
        return pack.acknowledge()
    mission = _mission(request) if name == "plan" else None
    cell, ratings, pipeline, state = pack.frozen()
    live = state["soc"] is not None
    if mission:
        return judge_mission(cell, ratings, pipeline, state, mission)
    return {
        "voltage": voltage_curve(cell, pipeline, state) if live else None,
        "capacity": capacity_trajectory(cell, pipeline, pack.config),
    }


def _number(query: dict[str, list[str]], name: str, default: float, most: float) -> float:
    try:
        value = float(query[name][0]) if name in query else default
    except ValueError:
        value = math.nan
    if not 1 <= value <= most:
        raise InputError(f"{name} is a number from 1 to {most:g}.")
    return value


def _mission(request: dict[str, Any]) -> Mission:
    # A browser sends neither of these types to another origin without asking first.
    kind, body = request.get("CONTENT_TYPE", "").partition(";")[0].strip().lower(), request["wsgi.input"].read()
    if kind == "text/csv":
        with tempfile.NamedTemporaryFile() as file:
            file.write(body)
            file.flush()
            try:
                time_s, load, values = read_plan(Path(file.name), text_only=True)
            except InputError as error:
                raise InputError(str(error).replace(file.name, "The plan")) from error
        table = {"time_s": time_s.tolist(), "current_a" if load == "current" else "power_w": values.tolist()}
    elif kind == "application/json":
        try:
            table = msgspec.json.decode(body)
        except (msgspec.DecodeError, RecursionError, UnicodeDecodeError) as error:
            raise InputError(f"The plan is not valid JSON: {error}.") from error
    else:
        raise Refusal(HTTPStatus.UNSUPPORTED_MEDIA_TYPE, "Send the plan as application/json or text/csv.")
    mission = convert(table, Mission, "plan")
    if len(mission.time_s) > MAX_POSTED_ROWS:
        raise InputError(f"The plan has over {MAX_POSTED_ROWS:,} rows. Merge rows of like load.")
    return mission
