"""Serves the live map. Its files hold nothing about the cluster, so they need no token."""

from pathlib import Path

from aiohttp import web

_FILES = Path(__file__).with_name("map")

# Not from `mimetypes`, which follows the machine's settings: a module must be text/javascript.
_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".json": "application/json",
    ".svg": "image/svg+xml",
}
_POLICY = (
    "default-src 'none'",
    "script-src 'self'",
    "style-src 'self'",
    "img-src 'self'",
    "connect-src 'self'",
    "base-uri 'none'",
    "form-action 'none'",
    "frame-ancestors 'none'",
    # With these two, the browser refuses to parse any string as markup.
    "require-trusted-types-for 'script'",
    "trusted-types 'none'",
)
_HEADERS = {
    "Content-Security-Policy": "; ".join(_POLICY),
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-cache",
}


def map_routes() -> list[web.RouteDef]:
    """The page at /, and each of its files under /map/."""
    return [_route(path) for path in sorted(_FILES.iterdir()) if path.suffix in _TYPES]


def _route(path: Path) -> web.RouteDef:
    body, kind = path.read_bytes(), _TYPES[path.suffix]

    async def send(request: web.Request) -> web.Response:
        return web.Response(body=body, content_type=kind, charset="utf-8", headers=_HEADERS)

    return web.get("/" if path.name == "index.html" else f"/map/{path.name}", send)
