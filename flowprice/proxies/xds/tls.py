"""The files of one side of mutual TLS."""

import ssl
from pathlib import Path
from typing import NamedTuple

from flowprice.errors import InputError

_MAX_FILE_BYTES = 2**20


class TlsFiles(NamedTuple):
    """In PEM. ``authority`` has signed the other side's certificate."""

    certificate: Path
    key: Path
    authority: Path

    def read(self) -> list[bytes]:
        """The contents, checked here because gRPC would only say that it cannot listen."""
        contents = [_content(path) for path in self]
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        try:
            for path in (self.certificate, self.authority):
                problem = f"{path}: expected a certificate in PEM"
                context.load_verify_locations(path)
            problem = f"{self.key}: expected the key of {self.certificate}, in PEM and unencrypted"
            context.load_cert_chain(self.certificate, self.key, password="")
        except OSError:
            raise InputError(problem) from None
        return contents


def _content(path: Path) -> bytes:
    try:
        if path.stat().st_size > _MAX_FILE_BYTES or not path.is_file():
            raise InputError(f"{path}: expected a file of at most {_MAX_FILE_BYTES >> 20} MiB")
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
