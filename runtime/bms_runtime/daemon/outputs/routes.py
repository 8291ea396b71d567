"""What each HTTP route answers."""

import math
import re
import tempfile
from collections.abc import Sequence
from http import HTTPStatus
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import parse_qs

import msgspec

from bms_bridge import InputError
from bms_bridge.cyclers.plans import MAX_POSTED_ROWS, read_plan
from bms_bridge.settings import convert
from bms_runtime.daemon.charts import capacity_trajectory, voltage_curve
from bms_runtime.daemon.missions import judge_mission
from bms_runtime.daemon.outputs.health import health
from bms_runtime.daemon.outputs.metrics import metrics_text
from bms_runtime.daemon.pack import Pack
from bms_runtime.daemon.storage.history import AlarmEvent, Cycle, Row
from bms_runtime.diagnostics.report import CellHealth
from bms_runtime.eod.mission import Mission

_DASHBOARD = Path(__file__).parent.parent / "dashboard"
_FILES = {
    "/": ("index.html", "text/html"),
    "/app.js": ("app.js", "text/javascript"),
    "/chart.js": ("chart.js", "text/javascript"),
    "/style.css": ("style.css", "text/css"),
    "/icon.svg": ("icon.svg", "image/svg+xml"),
}
_PACK_ROUTE = re.compile(r"/api/packs/([^/]+)/(state|history|cycles|alarms|cells|forecast|plan|acknowledge)")
_ROUTES = (
    "/, /health, /metrics, /api/state, "
    "and /api/packs/ID/ with state, history, cycles, alarms, cells, forecast, plan or acknowledge"
)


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
    return found[1] if found and found[2] not in ("state", "acknowledge") else None


def route(request: dict[str, Any], packs: dict[str, Pack]) -> Response:
    path = request.get("PATH_INFO") or "/"
    found = _PACK_ROUTE.fullmatch(path)
    if not found and path not in (*_FILES, "/health", "/metrics", "/api/state"):
        raise Refusal(HTTPStatus.NOT_FOUND, f"The routes are {_ROUTES}.")
    allowed = ("POST",) if found and found[2] in ("plan", "acknowledge") else ("GET", "HEAD")
    if request["REQUEST_METHOD"] not in allowed:
        raise Refusal(HTTPStatus.METHOD_NOT_ALLOWED, f"Use {allowed[0]} here.")
    if found:
        if found[1] not in packs:
            raise Refusal(HTTPStatus.NOT_FOUND, f"The packs' ids are {', '.join(packs)}.")
        return Response(msgspec.json.encode(_of_pack(packs[found[1]], found[2], request)))
    if path in _FILES:
        return Response((_DASHBOARD / _FILES[path][0]).read_bytes(), f"{_FILES[path][1]}; charset=utf-8")
    if path == "/health":
        report = health(packs)
        code = HTTPStatus.OK if report["ok"] else HTTPStatus.SERVICE_UNAVAILABLE
        return Response(msgspec.json.encode(report), code=code)
    states = [pack.state() for pack in packs.values()]
    if path == "/metrics":
        return Response(metrics_text(states), "text/plain; version=0.0.4; charset=utf-8")
    return Response(msgspec.json.encode({"packs": states}))


def _of_pack(pack: Pack, name: str, request: dict[str, Any]) -> dict[str, Any]:
    if name == "state":
        return pack.state()
    if name == "history":
        query = parse_qs(request.get("QUERY_STRING", ""))
        span_s, points = _number(query, "seconds", 86_400, 1e10), _number(query, "points", 500, 10_000)
        return _columns(Row._fields, pack.store.rows(span_s, pack.time_s, round(points)))
    if name == "cycles":
        return _columns(Cycle._fields, pack.store.cycles())
    if name == "alarms":
        return _columns(AlarmEvent._fields, pack.store.events())
    if name == "cells":
        return _columns(CellHealth.__struct_fields__, list(map(msgspec.structs.astuple, pack.cell_report())))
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


def _columns(names: Sequence[str], rows: Sequence[Sequence[Any]]) -> dict[str, Any]:
    return {name: [row[at] for row in rows] for at, name in enumerate(names)}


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
