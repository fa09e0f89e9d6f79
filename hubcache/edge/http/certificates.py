"""The credentials with which edges know each other."""

import ssl

from hubcache._certificates import (
    Credentials,
    expiry,
    handshake,
    load_pair,
    new_context,
    reason,
    shown,
    trust,
)
from hubcache._errors import InputError
from hubcache.topologies._settings import Tls


def for_edges(where: str, files: Tls) -> Credentials:
    """Both ends of mutual TLS. A service address may lead to any edge, so names are not checked:
    whoever the authority has signed for is an edge."""
    server, client = new_context(server=True), new_context(server=False)
    chain = load_pair(where, files.cert_file, files.key_file, server, client)
    subject = f"{where}.cert_file: {files.cert_file}"
    expires_at = expiry(subject, shown(subject, server, chain))
    client.check_hostname = False
    server.num_tickets = 0  # no edge resumes a session, and tickets would cost airtime
    for context in (server, client):
        context.minimum_version = ssl.TLSVersion.TLSv1_3
        context.verify_mode = ssl.CERT_REQUIRED
        trust(context, f"{where}.ca_file", files.ca_file)
    try:
        handshake(client, server)
    except ssl.SSLError as error:
        raise InputError(
            f"{subject}: an edge that trusts {files.ca_file} would refuse it, "
            f"as a client or as a server: {reason(error)}"
        ) from None
    ends = [ssl.cert_time_to_seconds(str(ca["notAfter"])) for ca in server.get_ca_certs()]
    return Credentials(server, min(expires_at, max(ends, default=expires_at)), client)
