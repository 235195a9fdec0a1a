"""A stand-in for the kubelet's end of `kubectl port-forward`: as much of SPDY/3 as that takes.

Headers are not read. A stream that brings data is joined to the target. One that ends without any is for errors.
"""

import asyncio
import ssl
import struct
import threading
import zlib
from contextlib import closing, suppress
from functools import partial

OPEN, REPLY, PING = 1, 2, 6  # kinds of control frame
END = 1  # a flag
UPGRADE = (
    b"HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: SPDY/3.1\r\n"
    b"X-Stream-Protocol-Version: portforward.k8s.io\r\n\r\n"
)


def serve_port_forwards(port, certificate, key, target):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(certificate, key)
    loop = asyncio.new_event_loop()
    loop.run_until_complete(asyncio.start_server(partial(_converse, target), port=port, ssl=context))
    threading.Thread(target=loop.run_forever, daemon=True).start()


async def _converse(target, reader, writer):
    headers, streams, copies = zlib.compressobj(), {}, []

    def send(first, flags, body):
        writer.write(struct.pack(">II", first, flags << 24 | len(body)) + body)

    async def copy_back(stream, source):
        with suppress(OSError):
            while data := await source.read(2**15):
                send(stream, 0, data)
        send(stream, END, b"")

    with suppress(OSError, EOFError), closing(writer):
        await reader.readuntil(b"\r\n\r\n")
        writer.write(UPGRADE)
        while True:
            first, second = struct.unpack(">II", await reader.readexactly(8))
            body, control = await reader.readexactly(second & 0xFFFFFF), first & 0xFFFF if first >> 31 else None
            if control == OPEN:
                none = headers.compress(bytes(4)) + headers.flush(zlib.Z_SYNC_FLUSH)
                send(0x80030000 | REPLY, 0, body[:4] + none)
            elif control == PING:
                send(first, 0, body)
            elif control is None and body:
                if first not in streams:
                    source, streams[first] = await asyncio.open_connection(*target)
                    copies.append(asyncio.create_task(copy_back(first, source)))
                streams[first].write(body)
            elif control is None and second >> 24 & END:
                streams.pop(first).close() if first in streams else send(first, END, b"")
