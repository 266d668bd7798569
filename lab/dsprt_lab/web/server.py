"""Serve the live page from a thread of the sink.

Anyone who can reach the port may look. An order needs the token, in a header that another site's
page cannot send. Requests under a foreign host name are refused, which defeats DNS rebinding.
Prometheus asks by name, so /health and /metrics also answer this host under its own names, and
other hosts under any name.
"""

import asyncio
import hmac
import queue
import re
import socket
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import TypeVar

import msgspec
from aiohttp import web
from aiohttp.typedefs import Handler

from dsprt.outputs.wire.parties import is_loopback
from dsprt_coordinator.sink.daemon import LoopCallback
from dsprt_coordinator.sink.folder_storage import FolderStorage
from dsprt_coordinator.sink.machine import Sink
from dsprt_lab.status.schema import NetworkStatus
from dsprt_lab.web.history import SPANS
from dsprt_lab.web.listener import WebListener
from dsprt_lab.web.orders import OrderRequest, try_order
from dsprt_lab.web.page_state import banner
from dsprt_lab.web.sink_adapter import SinkAdapter

_STATIC = Path(__file__).with_name("static")
_OWN_HOST = re.compile(r"(localhost|[\d.]+|[\w-]+|[\w-]+\.local)(:\d+)?")
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; style-src 'self' 'unsafe-inline'; "
    "img-src data:; frame-ancestors 'none'",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",
}
_ANSWER_S = 5.0
_FINAL_POLL_S = 0.7
_CURRENT_STATE_S, _POLL_S = 2.5, 0.02
_MAX_BODY_BYTES = 4096

Result = TypeVar("Result")


@contextmanager
def serving(web_listener: WebListener, storage: FolderStorage) -> Iterator[LoopCallback]:
    adapter = SinkAdapter(storage)
    loop = asyncio.new_event_loop()
    runner = web.AppRunner(
        _application(adapter, web_listener.token), access_log=None, shutdown_timeout=0.2
    )
    loop.run_until_complete(runner.setup())
    loop.run_until_complete(web.SockSite(runner, socket.socket(fileno=web_listener.fd)).start())
    threading.Thread(target=loop.run_forever, daemon=True).start()
    try:
        yield adapter.turn
        if adapter.is_watched:
            adapter.end_was_seen.wait(_FINAL_POLL_S)
    finally:
        asyncio.run_coroutine_threadsafe(runner.cleanup(), loop).result(_ANSWER_S)
        loop.call_soon_threadsafe(loop.stop)


def _host_names() -> set[str]:
    """The names that this host knows itself by. A stranger's site cannot have one of them."""
    names = {socket.gethostname(), socket.getfqdn()}
    with suppress(OSError):
        for line in Path("/etc/hosts").read_text(errors="replace").splitlines():
            names.update(line.partition("#")[0].split()[1:])
    return {name.lower() for name in names}


async def _is_scrape(request: web.Request) -> bool:
    if request.path not in ("/health", "/metrics"):
        return False
    if not is_loopback(request.remote or ""):
        return True
    name = request.host.partition(":")[0].rstrip(".").lower()
    return name in await asyncio.to_thread(_host_names)  # The look-up can block.


@web.middleware
async def _guard(request: web.Request, handler: Handler) -> web.StreamResponse:
    origin = request.headers.get("Origin", f"http://{request.host}")
    is_known = _OWN_HOST.fullmatch(request.host) or await _is_scrape(request)
    if not is_known or origin != f"http://{request.host}":
        return _answer("Open the page by its address, as dsprt printed it.", 403)
    response = await handler(request)
    response.headers.update(_HEADERS)
    return response


def _application(adapter: SinkAdapter, token: str) -> web.Application:
    plotly = find_spec("plotly")
    assert plotly
    files = {
        "/": _STATIC / "index.html",
        "/plotly.js": Path(str(plotly.origin)).parent / "package_data" / "plotly.min.js",
    }

    async def file(request: web.Request) -> web.StreamResponse:
        return web.FileResponse(files[request.path])

    async def in_sink(call: Callable[[Sink], Result]) -> Result:
        """Raises queue.Full or TimeoutError."""
        result: Future[Result] = Future()
        adapter.calls.put_nowait((call, result))
        return await asyncio.wait_for(asyncio.wrap_future(result), _ANSWER_S)

    async def state(_: web.Request) -> web.Response:
        adapter.watch()
        for _attempt in range(round(_CURRENT_STATE_S / _POLL_S)):
            if adapter.is_state_current():
                break
            await asyncio.sleep(_POLL_S)
        return web.Response(body=adapter.state(), content_type="application/json")

    async def status() -> NetworkStatus:
        await asyncio.to_thread(adapter.refresh_store)
        try:
            return await in_sink(adapter.status)
        except (queue.Full, TimeoutError):
            return NetworkStatus(state="unknown", problems=["The sink is too busy to answer."])

    async def health(_: web.Request) -> web.Response:
        found = await status()
        return web.json_response(found.to_dict(), status=200 if found.ok else 503)

    async def headline(_: web.Request) -> web.Response:
        """For a page that has no run to show yet."""
        return web.json_response(banner(await status()))

    async def metrics(_: web.Request) -> web.Response:
        if not find_spec("prometheus_client"):  # The web extra of the first release lacked it.
            return _answer('Install the web extra again: pip install "dsprt[web]"', 501)
        from dsprt_lab.status.metrics import CONTENT_TYPE, metrics_text

        return web.Response(
            body=metrics_text(await status()), headers={"Content-Type": CONTENT_TYPE}
        )

    async def setup(_: web.Request) -> web.Response:
        return web.json_response(adapter.page and adapter.page.setup())

    async def history(request: web.Request) -> web.Response:
        span = request.query.get("span", "hour")
        if span not in SPANS:
            return _answer(f"The span must be one of {', '.join(SPANS)}.", 400)
        body = await asyncio.to_thread(adapter.history, span)
        return web.Response(body=body, content_type="application/json")

    async def order(request: web.Request) -> web.Response:
        given = request.headers.get("Authorization", "").encode(errors="replace")
        if not hmac.compare_digest(given, f"Bearer {token}".encode()):
            return _answer("The token is wrong. Open the address that dsprt printed.", 403)
        try:
            wanted = msgspec.json.decode(await request.read(), type=OrderRequest)
            problem = await in_sink(partial(try_order, wanted))
            return _answer(problem, 400 if problem else 200)
        except (msgspec.MsgspecError, UnicodeError, RecursionError) as error:
            return _answer(f"That is no order: {error}.", 400)
        except (queue.Full, TimeoutError):
            return _answer("The sink is busy. Try again.", 503)

    application = web.Application(middlewares=[_guard], client_max_size=_MAX_BODY_BYTES)
    application.add_routes([web.get(path, file) for path in files])
    application.add_routes([web.get("/state", state), web.get("/setup", setup)])
    application.add_routes([web.get("/banner", headline), web.get("/history", history)])
    application.add_routes([web.get("/health", health), web.get("/metrics", metrics)])
    application.add_routes([web.post("/orders", order), web.static("/static", _STATIC)])
    return application


def _answer(problem: str, status: int) -> web.Response:
    return web.json_response({"problem": problem}, status=status)
