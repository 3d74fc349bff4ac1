"""Receiving frames together with their senders, past pyzmq's `Frame`, which costs a node 6% of its speed."""

import ctypes
import sys
from collections.abc import Callable

import zmq

Receive = Callable[[int, int], list[tuple[int, bytes]]]
"""Takes the most frames to return, and ZeroMQ's flags. Each frame comes with its connection's User-Id."""


def receiver(source: zmq.Socket[bytes]) -> Receive:
    try:
        return direct(source)
    except (OSError, AttributeError):
        # This build of pyzmq keeps libzmq's functions to itself.
        return through_pyzmq(source)


def through_pyzmq(source: zmq.Socket[bytes]) -> Receive:
    def receive(most: int, flags: int) -> list[tuple[int, bytes]]:
        frames = []
        try:
            for _ in range(most):
                frame = source.recv(flags, copy=False)
                frames.append((int(frame.get("User-Id")), frame.bytes))
        except zmq.Again:
            pass
        return frames

    return receive


def direct(source: zmq.Socket[bytes]) -> Receive:
    """What this returns must not be called once the socket is closed."""
    # Through pyzmq's own extension, so that this is the very libzmq that made the socket.
    extension = sys.modules[zmq.backend.Socket.__module__].__file__
    blocking, quick = ctypes.CDLL(extension), ctypes.PyDLL(extension)
    recv, gets, data, copy = blocking.zmq_msg_recv, quick.zmq_msg_gets, quick.zmq_msg_data, ctypes.string_at
    gets.restype, data.restype = ctypes.c_char_p, ctypes.c_void_p
    message, handle = (ctypes.c_uint64 * 8)(), ctypes.c_void_p(source.underlying)
    quick.zmq_msg_init(message)

    def receive(most: int, flags: int) -> list[tuple[int, bytes]]:
        frames = []
        for _ in range(most):
            if (size := recv(message, handle, flags)) < 0:
                break
            frames.append((int(gets(message, b"User-Id")), copy(data(message), size)))
        return frames

    return receive
