"""Why a link failed, in words that say what to check."""

import asyncio
import os
import ssl

from flowprice_broker import packets
from flowprice_broker.address import BrokerAddress
from flowprice_broker.dial import dial
from flowprice_broker.errors import BrokerError, HangUpError, Stage

_TRIAL_SECONDS = 1.0
_TLS_RECORDS = (b"\x15\x03", b"\x16\x03")  # An alert, and a handshake.
_FULL = "is it at its limit of connections, or still starting"
ADVICE = {
    Stage.LOGIN: f"{_FULL}?",
    Stage.SUBSCRIPTION: "check its access rules, and its limits on topics and subscriptions",
    Stage.IDLE: "check its log",
    Stage.PUBLISHED: "check its log, its access rules, and its limits on size, rate and topics",
}
# OpenSSL's codes for the alerts with which a server rejects a client's certificate.
_CERTIFICATE_ALERTS = {
    "SSLV3_ALERT_BAD_CERTIFICATE",
    "SSLV3_ALERT_CERTIFICATE_EXPIRED",
    "SSLV3_ALERT_CERTIFICATE_REVOKED",
    "SSLV3_ALERT_CERTIFICATE_UNKNOWN",
    "SSLV3_ALERT_NO_CERTIFICATE",
    "SSLV3_ALERT_UNSUPPORTED_CERTIFICATE",
    "TLSV13_ALERT_CERTIFICATE_REQUIRED",
    "TLSV1_ALERT_UNKNOWN_CA",
}


def raise_if_certificate(error: OSError, address: BrokerAddress) -> None:
    if isinstance(error, ssl.SSLCertVerificationError):
        raise BrokerError(
            f"the certificate of the broker at {address} is not trusted: "
            f"{error.verify_message.rstrip('.')}; check the host name and the URL's ?ca=FILE"
        ) from None
    if isinstance(error, ssl.SSLError) and error.reason in _CERTIFICATE_ALERTS:
        raise BrokerError(
            f"the broker at {address} wants a client certificate that it trusts; "
            "check the URL's ?cert=FILE&key=FILE"
        ) from None


def is_hang_up_in_handshake(error: Exception) -> bool:
    return isinstance(error, ConnectionResetError | BrokenPipeError | ssl.SSLEOFError)


def is_hang_up_at_login(error: Exception) -> bool:
    return isinstance(error, HangUpError) and error.stage is Stage.LOGIN


def cause_of(error: Exception) -> str:
    if isinstance(error, TimeoutError):
        return "it does not answer"
    if is_hang_up_in_handshake(error):
        return f"{HangUpError(Stage.LOGIN)}; {ADVICE[Stage.LOGIN]}"
    if isinstance(error, HangUpError):
        return f"{error}; {ADVICE[error.stage]}"
    if isinstance(error, ssl.SSLError):
        return f"TLS failed ({error.reason}); does this port speak TLS?"
    if isinstance(error, ConnectionRefusedError):
        return "connection refused; is it running, and listening on this address?"
    if isinstance(error, OSError) and error.errno:
        return os.strerror(error.errno).lower()
    return str(error)


async def examined_cause_of(error: Exception, address: BrokerAddress) -> str:
    """A full broker hangs up just as one that expects the other scheme does, so try that one."""
    if is_hang_up_in_handshake(error):
        login = packets.connect("flowprice", 5, None, None, None)
        if (await _answer_to(login, address)).startswith(bytes([packets.CONNACK])):
            return "this port does not speak TLS; use mqtt://"
    elif is_hang_up_at_login(error):
        if address.tls:
            return f"{error}; {_FULL}, or does it want a client certificate?"
        if (await _answer_to(_client_hello(address.host), address)).startswith(_TLS_RECORDS):
            return "this port expects TLS; use mqtts://"
    return cause_of(error)


def _client_hello(host: str) -> bytes:
    outgoing = ssl.MemoryBIO()
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    try:
        context.wrap_bio(ssl.MemoryBIO(), outgoing, server_hostname=host).do_handshake()
    except ssl.SSLWantReadError:
        return outgoing.read()
    return b""


async def _answer_to(request: bytes, address: BrokerAddress) -> bytes:
    """The first two bytes with which the port answers, over plain TCP."""
    reader = asyncio.StreamReader()
    try:
        async with asyncio.timeout(_TRIAL_SECONDS):
            transport = await dial(address, None, asyncio.StreamReaderProtocol(reader))
            try:
                transport.write(request)
                return await reader.readexactly(2)
            finally:
                transport.abort()
    except (OSError, EOFError):
        return b""
