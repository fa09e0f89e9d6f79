"""The two ends of a stream of UDP, for `links.py`. Hosts share a clock, so delay is one way.

send ADDRESS PORT COUNT BYTES INTERVAL_S
receive PORT
"""

import contextlib
import signal
import socket
import struct
import sys
import time

HEADERS_BYTES = 42
SO_TIMESTAMP = 29


def send(address: str, port: str, count: str, frame_bytes: str, interval_s: str) -> None:
    outlet = socket.socket(type=socket.SOCK_DGRAM)
    start_s = time.time()
    for number in range(int(count)):
        time.sleep(max(start_s + number * float(interval_s) - time.time(), 0))
        payload = struct.pack("qd", number, time.time()).ljust(int(frame_bytes) - HEADERS_BYTES)
        outlet.sendto(payload, (address, int(port)))


def receive(port: str) -> None:
    """Print each datagram's number and its times of sending and arrival, until SIGTERM."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    inlet = socket.socket(type=socket.SOCK_DGRAM)
    inlet.setsockopt(socket.SOL_SOCKET, SO_TIMESTAMP, 1)
    inlet.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 22)
    inlet.bind(("", int(port)))
    inlet.settimeout(120)
    with contextlib.suppress(KeyboardInterrupt):
        print("listening", flush=True)
        while True:
            payload, [(_, _, stamp)], _, _ = inlet.recvmsg(16, 64)
            seconds, microseconds = struct.unpack("ll", stamp)
            number, sent_s = struct.unpack("qd", payload)
            sys.stdout.write(f"{number} {sent_s} {seconds + microseconds / 1e6}\n")


if __name__ == "__main__":
    (send if sys.argv[1] == "send" else receive)(*sys.argv[2:])
