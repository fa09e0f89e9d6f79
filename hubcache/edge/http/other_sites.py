"""Plain requests for other sites that share an origin's address, which the switches cannot tell
from the origin's own."""

import asyncio
from contextlib import closing

from hubcache.edge.http.dialling import Dialler
from hubcache.edge.http.protocol import HttpError, Request, encode_fields, end_to_end
from hubcache.edge.http.server import Connection
from hubcache.edge.http.streams import Endpoint

_CONNECT_TIMEOUT_S = 10.0
_SILENCE_S = 300.0
_RELAY_BYTES = 64 * 1024


async def pass_on(
    request: Request, connection: Connection, dialled: Endpoint, via: str, dialler: Dialler
) -> None:
    """Send the request where it was going, and its reply back unread. Only the end of the
    connection then marks the reply's end, so both are closed. Raises HttpError."""
    headers = request.headers
    fields = dict(end_to_end(headers.items(), headers.get("connection", ""), frozenset({"expect"})))
    fields |= {"via": ", ".join(filter(None, (fields.get("via"), via))), "connection": "close"}
    if request.body or "transfer-encoding" in headers:
        fields["content-length"] = str(len(request.body))
    line = f"{request.method} {request.target} HTTP/1.{request.chunked_ok:d}\r\n".encode("latin-1")
    head = line + encode_fields((name.title(), value) for name, value in fields.items())
    try:
        opened = await asyncio.wait_for(dialler.connect(dialled), _CONNECT_TIMEOUT_S)
        reader, writer = await asyncio.open_connection(sock=opened)
    except OSError:
        raise HttpError(502, "the site does not answer") from None
    with closing(writer):
        writer.write(head + b"\r\n" + request.body)
        connection.reset_on_close(True)
        while data := await asyncio.wait_for(reader.read(_RELAY_BYTES), _SILENCE_S):
            await connection.write(data)
        connection.reset_on_close(False)
    connection.close()
