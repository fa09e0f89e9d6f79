"""Signed URLs: nginx's `secure_link`, and an HMAC token in the form of Akamai's EdgeAuth."""

import base64
import hashlib
import hmac
import re
from abc import ABC, abstractmethod
from collections.abc import Mapping
from fnmatch import fnmatchcase
from string import Template
from typing import NamedTuple
from urllib.parse import quote_plus, unquote

from hubcache._errors import InputError
from hubcache._text import read_text
from hubcache.topologies._settings import Signature

MISSING, WRONG, EXPIRED = "missing", "wrong", "expired"

_TIME = re.compile(r"[0-9]{1,18}")
_HEX = re.compile(r"(?:[0-9a-fA-F]{2})+")
_DOT_SEGMENT = re.compile(r"[/\\]\.\.?(?:[/\\;]|$)")


class Claim(NamedTuple):
    """What a signature has to vouch for."""

    host: str
    path: str
    """As it was sent, less any token within it."""
    address: str


class Signer(ABC):
    """Checks viewers' signatures, and signs the edge's own requests."""

    def __init__(self, settings: Signature, keys: list[bytes]) -> None:
        self._settings = settings
        self._keys = keys
        self.parameters = settings.parameters

    @abstractmethod
    def fault(self, claim: Claim, carried: Mapping[str, str], now: float) -> str | None:
        """What is wrong with the signature among the `carried` parameters, if anything is."""

    @abstractmethod
    def sign(self, claim: Claim, expires: int) -> dict[str, str]:
        """The parameters that vouch for `claim` until then."""


class SecureLink(Signer):
    """The MD5 of an expression, in base64url, beside a time of expiry."""

    def fault(self, claim: Claim, carried: Mapping[str, str], now: float) -> str | None:
        given, expires = (carried.get(name, "") for name in self.parameters)
        if not given or not expires:
            return MISSING
        digest = unquote(given).rstrip("=").encode()
        if not _TIME.fullmatch(expires) or not any(
            hmac.compare_digest(digest, self._digest(claim, expires, key)) for key in self._keys
        ):
            return WRONG
        return EXPIRED if int(expires) < int(now) else None

    def sign(self, claim: Claim, expires: int) -> dict[str, str]:
        digest = self._digest(claim, str(expires), self._keys[0]).decode()
        return dict(zip(self.parameters, (digest, str(expires)), strict=True))

    def _digest(self, claim: Claim, expires: str, key: bytes) -> bytes:
        uri = re.sub("//+", "/", unquote(claim.path, "latin-1"))
        text = Template(self._settings.expression).substitute(
            secret=key.decode("latin-1"),
            secure_link_expires=expires,
            uri=uri,
            directory=uri.rpartition("/")[0],
            host=claim.host,
            remote_addr=claim.address,
        )
        digest = hashlib.md5(text.encode("latin-1", "replace")).digest()
        return base64.urlsafe_b64encode(digest).rstrip(b"=")


class HmacToken(Signer):
    """`exp=TIME~acl=PATHS~hmac=HEX`. Without `acl`, it is for the one path that it hashes."""

    def fault(self, claim: Claim, carried: Mapping[str, str], now: float) -> str | None:
        if not (token := carried.get(self.parameters[0])):
            return MISSING
        # Some players escape the token that they are given, and some do not.
        for text in dict.fromkeys((token, unquote(token))):
            signed, _, digest = text.rpartition("~hmac=")
            pairs = [field.partition("=") for field in signed.split("~")]
            fields = {name: value for name, _, value in pairs}
            # Or else the token for a path that ends in `~acl=*` would open every path.
            if len(fields) < len(pairs) or "url" in fields:
                continue
            paths = dict.fromkeys((claim.path, unquote(claim.path), _escaped(claim.path)))
            messages = [signed] if "acl" in fields else (f"{signed}~url={path}" for path in paths)
            if any(
                hmac.compare_digest(digest.lower().encode(), _hmac(key, message).encode())
                for message in messages
                for key in self._keys
            ):
                return _outside_terms(claim, fields, now)
        return WRONG

    def sign(self, claim: Claim, expires: int) -> dict[str, str]:
        digest = _hmac(self._keys[0], f"exp={expires}~url={claim.path}")
        return {self.parameters[0]: f"exp={expires}~hmac={digest}"}


def load_signer(settings: Signature) -> Signer:
    """Raises InputError, which never quotes the key file."""
    path = settings.key_file
    lines = [(n, line.strip()) for n, line in enumerate(read_text(path).splitlines(), 1)]
    keys = [(number, line) for number, line in lines if line]
    if not keys:
        raise InputError(f"{path}: it holds no key")
    for number, key in keys:
        # Every line is accepted as a key, so a remark or a title must not pass for one.
        if settings.type == "hmac" and not _HEX.fullmatch(key):
            raise InputError(f"{path}: line {number} is not a key in pairs of hex digits")
        if len(keys) > 1 and (key.startswith("#") or len(key.split()) > 1):
            raise InputError(f"{path}: line {number} looks like a remark; give only keys")
    if settings.type == "hmac":
        return HmacToken(settings, [bytes.fromhex(key) for _, key in keys])
    return SecureLink(settings, [key.encode() for _, key in keys])


def climbs(target: str) -> bool:
    """Whether a server might read a path as lying outside the directories that it names."""
    return bool(_DOT_SEGMENT.search(unquote(target.partition("?")[0])))


def _outside_terms(claim: Claim, fields: Mapping[str, str], now: float) -> str | None:
    starts, expires = fields.get("st", "0"), fields.get("exp", "")
    if not (_TIME.fullmatch(starts) and _TIME.fullmatch(expires)):
        return WRONG
    if unquote(fields.get("ip", claim.address)) != claim.address or now < int(starts):
        return WRONG
    patterns = fields.get("acl", "*").split("!")
    if not any(_covers(unquote(pattern), unquote(claim.path)) for pattern in patterns):
        return WRONG
    return EXPIRED if int(expires) < int(now) else None


def _covers(pattern: str, path: str) -> bool:
    return fnmatchcase(path, pattern.replace("[", "[[]"))


def _hmac(key: bytes, message: str) -> str:
    return hmac.digest(key, message.encode(), "sha256").hex()


def _escaped(path: str) -> str:
    """A path as EdgeAuth's `escape_early` writes it."""
    return re.sub("%..", lambda escape: escape[0].lower(), quote_plus(path))
