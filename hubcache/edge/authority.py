"""A small certificate authority, for the edges' credentials and for the testbed.

A running edge never imports this module, nor the library under it.
"""

import os
import tempfile
from datetime import UTC, datetime, timedelta
from ipaddress import ip_address
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from hubcache._errors import InputError
from hubcache._text import open_text
from hubcache.topologies._settings import Tls

_AUTHORITY_DAYS = 7300
_CLOCK_SLACK = timedelta(days=1)
_PURPOSES = (ExtendedKeyUsageOID.SERVER_AUTH, ExtendedKeyUsageOID.CLIENT_AUTH)


class Authority:
    """The `ca.pem` and `ca.key` of a directory. They are made if neither is there."""

    def __init__(self, directory: Path) -> None:
        self.directory = directory
        self.ca_file, self.key_file = directory / "ca.pem", directory / "ca.key"
        directory.mkdir(parents=True, exist_ok=True)
        if self.ca_file.exists() or self.key_file.exists():
            self._read()
            return
        self._key = ec.generate_private_key(ec.SECP256R1())
        name = _subject(f"hubcache authority {os.urandom(4).hex()}")
        signs = x509.KeyUsage(
            digital_signature=False,
            content_commitment=False,
            key_encipherment=False,
            data_encipherment=False,
            key_agreement=False,
            key_cert_sign=True,
            crl_sign=True,
            encipher_only=False,
            decipher_only=False,
        )
        self._certificate = (
            _builder(name, name, self._key, _AUTHORITY_DAYS)
            .add_extension(x509.BasicConstraints(ca=True, path_length=0), critical=True)
            .add_extension(signs, critical=True)
            .sign(self._key, hashes.SHA256())
        )
        _write(self._certificate, self._key, self.ca_file, self.key_file)

    def issue(self, stem: str, *hosts: str, days: float = 365) -> Tls:
        """Write `STEM.pem` and `STEM.key`, for a server of these names or addresses or a client."""
        key = ec.generate_private_key(ec.SECP256R1())
        issuer = x509.AuthorityKeyIdentifier.from_issuer_public_key(self._key.public_key())
        certificate = (
            _builder(_subject(stem), self._certificate.subject, key, days)
            .add_extension(x509.SubjectAlternativeName(map(_host, hosts)), critical=False)
            .add_extension(x509.ExtendedKeyUsage(_PURPOSES), critical=False)
            .add_extension(issuer, critical=False)
            .sign(self._key, hashes.SHA256())
        )
        cert_file, key_file = self.directory / f"{stem}.pem", self.directory / f"{stem}.key"
        _write(certificate, key, cert_file, key_file)
        return Tls(cert_file=cert_file, key_file=key_file, ca_file=self.ca_file)

    def issue_for_edges(self, days: float = 365) -> Tls:
        return self.issue("edge", "edge.hubcache.invalid", days=days)

    def _read(self) -> None:
        unusable = InputError(
            f"{self.directory}: ca.pem and ca.key are not an authority that hubcache made; "
            "name another directory"
        )
        try:
            self._certificate = x509.load_pem_x509_certificate(_text_of(self.ca_file))
            key = serialization.load_pem_private_key(_text_of(self.key_file), None)
        except (ValueError, TypeError, UnsupportedAlgorithm):
            raise unusable from None
        public = self._certificate.public_key()
        if not isinstance(key, ec.EllipticCurvePrivateKey) or key.public_key() != public:
            raise unusable
        self._key = key


def _text_of(path: Path) -> bytes:
    with open_text(path, errors="replace") as file:  # a strict error would quote the key
        return file.read().encode()


def _subject(name: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, name[:64])])


def _host(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ip_address(host))
    except ValueError:
        return x509.DNSName(host)


def _builder(
    subject: x509.Name, issuer: x509.Name, key: ec.EllipticCurvePrivateKey, days: float
) -> x509.CertificateBuilder:
    now = datetime.now(UTC)
    end = now + timedelta(days=days)
    identifier = x509.SubjectKeyIdentifier.from_public_key(key.public_key())
    return x509.CertificateBuilder(
        issuer,
        subject,
        key.public_key(),
        x509.random_serial_number(),
        min(now, end) - _CLOCK_SLACK,
        end,
    ).add_extension(identifier, critical=False)


def _write(
    certificate: x509.Certificate, key: ec.EllipticCurvePrivateKey, cert_file: Path, key_file: Path
) -> None:
    """Each file appears whole, since an edge may be watching it."""
    pem = serialization.Encoding.PEM
    secret = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    for path, data, mode in (
        (key_file, secret, 0o600),
        (cert_file, certificate.public_bytes(pem), 0o644),
    ):
        with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as file:
            file.write(data)
        Path(file.name).chmod(mode)
        Path(file.name).replace(path)
