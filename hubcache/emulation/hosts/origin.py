"""An ordinary static web server that knows nothing of hubcache: `ADDRESS ROOT LOG [CERT KEY]`."""

import json
import ssl
import sys
import time
from pathlib import Path

from aiohttp import web

_TYPES = {
    ".mpd": "application/dash+xml",
    ".m3u8": "application/vnd.apple.mpegurl",
    ".m4s": "video/iso.segment",
    ".ts": "video/mp2t",
}
# A player in a browser runs on a page from elsewhere, and reads what the edge says of each reply.
_CORS = {"Access-Control-Allow-Origin": "*", "Access-Control-Expose-Headers": "*"}


def application(root: Path, log: Path) -> web.Application:
    """Serves `root` with ranges and validators, and adds a line of JSON to `log` for each reply."""

    async def finish(request: web.Request, response: web.StreamResponse) -> None:
        response.headers.update(_CORS)
        if response.status < 400:
            if kind := _TYPES.get(Path(request.path).suffix):
                response.headers["Content-Type"] = kind
            response.headers["Cache-Control"] = "max-age=86400"
        entry = {
            "time": time.time(),
            "client": request.remote,
            "method": request.method,
            "path": request.path_qs,
            "range": request.headers.get("Range"),
            "status": response.status,
            "bytes": response.content_length,
        }
        with log.open("a") as output:
            output.write(json.dumps(entry) + "\n")

    async def preflight(_: web.Request) -> web.Response:
        allowed = {"Access-Control-Allow-Headers": "*", "Access-Control-Max-Age": "86400"}
        return web.Response(status=204, headers=allowed)

    app = web.Application()
    app.on_response_prepare.append(finish)
    app.router.add_static("/", root, follow_symlinks=True)
    app.router.add_route("OPTIONS", "/{path:.*}", preflight)
    return app


if __name__ == "__main__":
    address, root, log, *pair = sys.argv[1:]
    context = None
    if pair:
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(pair[0], pair[1])
    # The log's appearing tells the testbed that the server listens.
    web.run_app(
        application(Path(root), Path(log)),
        host=address,
        port=443 if context else 80,
        ssl_context=context,
        access_log=None,
        print=lambda _: Path(log).touch(),
    )
