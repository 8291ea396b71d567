"""The HTTP server, and who may talk to it."""

import base64
import hmac
import logging
import threading
from collections.abc import Callable, Iterable
from http import HTTPStatus
from typing import Any
from urllib.parse import urlsplit

import msgspec

from bms_bridge import InputError
from bms_runtime.daemon.config import HttpConfig, is_loopback
from bms_runtime.daemon.outputs.connections import Server
from bms_runtime.daemon.outputs.routes import Refusal, Response, route, slow_for
from bms_runtime.daemon.outputs.turns import MAX_SLOW, Turns
from bms_runtime.daemon.roster import Roster
from bms_runtime.daemon.state import State

_QUICK_WORKERS = 3
_HEADERS = [
    ("Content-Security-Policy", "default-src 'self'; frame-ancestors 'none'; base-uri 'none'; form-action 'none'"),
    ("X-Content-Type-Options", "nosniff"),
    ("Cross-Origin-Resource-Policy", "same-origin"),
    ("Cache-Control", "no-store"),
]
_log = logging.getLogger(__name__)


class Http:
    """The token is read from `config` at each request, so a reload can change it there."""

    problem = None  # Once it listens, nothing fails but a client.

    def __init__(self, config: HttpConfig, roster: Roster) -> None:
        self._config = config
        self._roster = roster
        self._turns = Turns(roster)

    def start(self) -> None:
        host = "127.0.0.1" if self._config.host.lower() == "localhost" else self._config.host
        logging.getLogger("waitress").setLevel(logging.ERROR)
        shown = f"[{host}]" if ":" in host else host
        try:
            server = Server(self._serve, f"{shown}:{self._config.port}", MAX_SLOW + _QUICK_WORKERS)
        except (OSError, ValueError) as error:
            cause = getattr(error, "strerror", error)
            raise InputError(
                f"http.port: cannot listen on {host}:{self._config.port}: {cause}. Choose another."
            ) from error
        threading.Thread(target=server.run, name="http", daemon=True).start()
        _log.info("The dashboard is at http://%s:%s/", shown, server.port)

    def publish(self, state: State) -> None:
        """Clients ask for the state when they want it."""

    def close(self) -> None:
        """The socket goes with the process."""

    def _serve(self, request: dict[str, Any], start: Callable[..., Any]) -> Iterable[bytes]:
        try:
            self._admit(request)
            with self._turns.taken(slow_for(request)):
                response = route(request, self._roster)
        except (Refusal, InputError) as error:
            code = error.code if isinstance(error, Refusal) else HTTPStatus.BAD_REQUEST
            response = Response(msgspec.json.encode({"error": str(error)}), code=code)
        headers = [("Content-Type", response.kind), ("Content-Length", str(len(response.body))), *_HEADERS]
        if response.code == HTTPStatus.UNAUTHORIZED:
            headers.append(("WWW-Authenticate", 'Basic realm="bms-edge: any name, with the token as password"'))
        start(f"{response.code.value} {response.code.phrase}", headers)
        return [b"" if request["REQUEST_METHOD"] == "HEAD" else response.body]

    def _admit(self, request: dict[str, Any]) -> None:
        host, token = request.get("HTTP_HOST", "localhost"), self._config.token
        if token and not hmac.compare_digest(_offered_token(request.get("HTTP_AUTHORIZATION", "")), token.encode()):
            raise Refusal(HTTPStatus.UNAUTHORIZED, "Send the header 'Authorization: Bearer TOKEN'.")
        # Without this, any web page could reach us by pointing its own name at the loopback address.
        if not token and not is_loopback(_hostname(host)):
            raise Refusal(HTTPStatus.FORBIDDEN, "Without http.token, only localhost is served.")
        if request["REQUEST_METHOD"] == "POST":
            own = request.get("HTTP_ORIGIN") in (None, f"http://{host}", f"https://{host}")
            if not own or request.get("HTTP_SEC_FETCH_SITE") in ("cross-site", "same-site"):
                raise Refusal(HTTPStatus.FORBIDDEN, "Pages of other origins may not post.")


def _hostname(host: str) -> str:
    try:
        return urlsplit(f"//{host}").hostname or ""
    except ValueError:
        return ""


def _offered_token(header: str) -> bytes:
    scheme, _, text = header.partition(" ")
    try:
        return base64.b64decode(text).partition(b":")[2] if scheme.lower() == "basic" else text.strip().encode()
    except ValueError:
        return b""
