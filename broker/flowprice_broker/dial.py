"""Open a TCP or TLS connection to a broker, in a way that can always be cancelled."""

import asyncio
import concurrent.futures
import ipaddress
import socket
import ssl
import threading

from flowprice_broker.address import BrokerAddress
from flowprice_broker.errors import BrokerError, LinkError

_SECONDS_PER_FALLBACK = 2.0


def tls_context(address: BrokerAddress) -> ssl.SSLContext | None:
    """A context that checks the broker's certificate and host name; None without TLS."""
    if not address.tls:
        return None
    try:
        context = ssl.create_default_context(cafile=address.ca_file)
    except OSError as error:
        raise BrokerError(f"cannot load the CA file {address.ca_file!r}: {error}") from None
    if address.cert_file:
        try:
            # Without a password, OpenSSL would prompt for an encrypted key's and hang an agent.
            context.load_cert_chain(address.cert_file, address.key_file, password="")
        except OSError as error:
            raise BrokerError(
                f"cannot load the client certificate {address.cert_file!r} "
                f"with an unencrypted key: {error}"
            ) from None
    return context


async def dial(
    address: BrokerAddress, context: ssl.SSLContext | None, protocol: asyncio.BaseProtocol
) -> asyncio.Transport:
    """Connect `protocol` to the first of the host's addresses that answers, or raise OSError."""

    async def connect(host: str) -> asyncio.Transport:
        transport, _ = await asyncio.get_running_loop().create_connection(
            lambda: protocol,
            host,
            address.port,
            ssl=context,
            server_hostname=address.host if context else None,
        )
        return transport

    *preferred, last = await _resolve(address.host)
    for host in preferred:
        try:
            async with asyncio.timeout(_SECONDS_PER_FALLBACK):
                return await connect(host)
        except ssl.SSLError:
            raise
        except OSError:
            continue
    return await connect(last)


async def _resolve(host: str) -> list[str]:
    try:
        return [str(ipaddress.ip_address(host))]
    except ValueError:
        pass
    answer: concurrent.futures.Future[list[str]] = concurrent.futures.Future()
    answer.set_running_or_notify_cancel()

    def look_up() -> None:
        try:
            records = socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)
            answer.set_result([str(record[4][0]) for record in records])
        except (OSError, UnicodeError):
            answer.set_exception(LinkError("its host name does not resolve"))

    # The loop's own resolver threads are joined at exit, so a silent name server would delay it.
    threading.Thread(target=look_up, daemon=True).start()
    return await asyncio.wrap_future(answer)
