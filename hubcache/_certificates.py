"""Reads certificates and keys into TLS contexts, and says plainly what is wrong with them.

A certificate is judged as a client would judge it, by a handshake in memory, which needs no
certificate library. No message quotes a file, since any of them may hold a key.
"""

import os
import re
import ssl
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hubcache._errors import InputError
from hubcache._text import open_text

_MAX_FILE_CHARS = 2**22
_PEM = re.compile(r"-----BEGIN\s([A-Z0-9\s]{1,40})-----((?:[^-]|-(?!-))*)-----END\s\1-----")
_NO_CHECK_TIME = 0x200000  # OpenSSL's flag. Dates are judged here, so that a message can give them.
_WRONG_NAME = (62, 64)  # OpenSSL's codes for a host name and an address
_TLS_12_CIPHERS = "ECDHE+AESGCM:ECDHE+CHACHA20:@SECLEVEL=2"


@dataclass(frozen=True, slots=True)
class Credentials:
    """A certificate and its key, ready for use."""

    server: ssl.SSLContext
    expires_at: float
    client: ssl.SSLContext | None = None


def new_context(server: bool) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER if server else ssl.PROTOCOL_TLS_CLIENT)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    context.options |= ssl.OP_NO_RENEGOTIATION
    context.set_ciphers(_TLS_12_CIPHERS)
    context.set_alpn_protocols(["http/1.1"])
    return context


def for_server(where: str, host: str | None, cert_file: Path, key_file: Path) -> Credentials:
    """What a server shows as `host`. Raises InputError, naming the keys under `where`."""
    server = new_context(server=True)
    chain = load_pair(where, cert_file, key_file, server)
    subject = f"{where}.cert_file: {cert_file}"
    leaf = shown(subject, server, chain)
    try:
        if host:
            handshake(_trusting(chain), server, host)
    except ssl.SSLCertVerificationError as error:
        if error.verify_code not in _WRONG_NAME:
            raise InputError(f"{subject}: {error.verify_message}") from None
        names = ", ".join(name for _, name in leaf.get("subjectAltName", ()))
        cause = f"it is for {names}" if names else "it has no subjectAltName"
        raise InputError(f"{subject}: the certificate is not valid for {host}: {cause}") from None
    return Credentials(server, expiry(subject, leaf))


def for_client(where: str, ca_file: Path | None) -> ssl.SSLContext:
    """Trusts the authorities in a file, or else the system's. Raises InputError."""
    if ca_file is None:
        return ssl.create_default_context()
    return trust(new_context(server=False), where, ca_file)


def trust(context: ssl.SSLContext, where: str, path: Path) -> ssl.SSLContext:
    """Add the authorities in a file to a context. Raises InputError."""
    try:
        context.load_verify_locations(cadata=_certificates(where, path))
    except ssl.SSLError:
        raise InputError(f"{where}: {path}: a certificate in it is damaged") from None
    return context


def _blocks(where: str, path: Path, kind: str) -> list[tuple[str, str]]:
    """The label and the body of each PEM block whose label ends in `kind`."""
    try:
        with open_text(path, errors="replace") as file:
            text = file.read(_MAX_FILE_CHARS)
    except InputError as error:
        raise InputError(f"{where}: {error}") from None
    except OSError as error:
        raise InputError(f"{where}: {path}: {error.strerror}") from None
    found = [(" ".join(label.split()), body) for label, body in _PEM.findall(text)]
    if not (wanted := [block for block in found if block[0].endswith(kind)]):
        raise InputError(f"{where}: {path}: it holds no {kind.lower()} in PEM format")
    if text.count(f"{kind}-----") > 2 * len(wanted):
        raise InputError(f"{where}: {path}: a {kind.lower()} in it is cut short")
    return wanted


def _pem(label: str, body: str) -> str:
    lines = "\n".join(re.findall(".{1,64}", re.sub(r"[^!-~]", "", body)))
    return f"-----BEGIN {label}-----\n{lines}\n-----END {label}-----\n"


def _certificates(where: str, path: Path) -> str:
    return "".join(_pem(*block) for block in _blocks(where, path, "CERTIFICATE"))


def load_pair(where: str, cert_file: Path, key_file: Path, *contexts: ssl.SSLContext) -> str:
    """Returns the chain."""
    chain = _certificates(f"{where}.cert_file", cert_file)
    trust(new_context(server=False), f"{where}.cert_file", cert_file)
    label, body = _blocks(f"{where}.key_file", key_file, "PRIVATE KEY")[0]
    subject = f"{where}.key_file: {key_file}"
    if "ENCRYPTED" in label or "Proc-Type" in body:
        raise InputError(
            f"{subject}: the key is encrypted, and hubcache cannot ask for a passphrase; "
            "`openssl pkey -in OLD -out NEW` writes it without one"
        )
    # The library reads keys only from files. This one has no name, and on Linux no disk.
    in_memory = getattr(os, "memfd_create", None)
    with os.fdopen(in_memory("key"), "w+") if in_memory else tempfile.TemporaryFile("w+") as file:
        file.write(chain + _pem(label, body))
        for context in contexts:
            file.seek(0)
            try:
                context.load_cert_chain(f"/dev/fd/{file.fileno()}", password="")
            except ssl.SSLError as error:
                if error.reason in ("KEY_VALUES_MISMATCH", "NO_CERTIFICATE_ASSIGNED"):
                    cause = f"it is not the key of the first certificate in {cert_file}"
                elif (error.reason or "").endswith(("TOO_SMALL", "TOO_WEAK")):
                    subject, cause = f"{where}.cert_file: {cert_file}", reason(error)
                else:
                    cause = "the key is damaged, or of a kind that TLS cannot use"
                raise InputError(f"{subject}: {cause}") from None
    return chain


def _trusting(chain: str) -> ssl.SSLContext:
    client = new_context(server=False)
    client.load_verify_locations(cadata=chain)
    client.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN | _NO_CHECK_TIME
    client.hostname_checks_common_name = False  # no browser does
    return client


def shown(subject: str, server: ssl.SSLContext, chain: str) -> dict[str, Any]:
    """The fields of the certificate that `server` shows."""
    client = _trusting(chain)
    client.check_hostname = False
    try:
        return handshake(client, server)
    except ssl.SSLError as error:
        raise InputError(f"{subject}: a server cannot use it: {reason(error)}") from None


def handshake(
    client: ssl.SSLContext, server: ssl.SSLContext, host: str | None = None
) -> dict[str, Any]:
    up, down = ssl.MemoryBIO(), ssl.MemoryBIO()
    near = client.wrap_bio(down, up, server_hostname=host)
    for end in (near, server.wrap_bio(up, down, server_side=True)) * 3:
        with suppress(ssl.SSLWantReadError):
            end.do_handshake()
    return near.getpeercert() or {}


def expiry(subject: str, leaf: dict[str, Any]) -> float:
    starts_at, expires_at = (ssl.cert_time_to_seconds(leaf[k]) for k in ("notBefore", "notAfter"))
    if time.time() > expires_at:
        raise InputError(f"{subject}: the certificate expired on {date(expires_at)}")
    if time.time() < starts_at:
        raise InputError(
            f"{subject}: the certificate is not valid until {date(starts_at)}; check the clock"
        )
    return expires_at


def date(moment: float) -> str:
    return time.strftime("%Y-%m-%d at %H:%M UTC", time.gmtime(moment))


def reason(error: ssl.SSLError) -> str:
    return getattr(error, "verify_message", "") or str(error.reason).lower().replace("_", " ")
