"""The baselines, as processes with blocking CURVE sockets and no daemon around them.

floor      the frames that a run would send, on its graph, with no learning
minimal    the floor, plus the least that any node must do: tell the sender, trim and update
lockstep   the rule as it is usually written: whole tables, and a controller barrier at every step
"""

import json
import socket
import struct
import subprocess
import sys
from collections import defaultdict
from contextlib import ExitStack
from time import perf_counter

import numpy as np
import zmq

from rqd_node.defences.trim import trimmed_pull

HEADER_BYTES = 16


def floor(hears, widths, role="floor"):
    """Rounds per second. `hears` lists each node's in-neighbours, and `widths` each round's values."""
    return len(widths) / max(_processes(hears, {"role": role, "widths": widths}, controller=False))


def lockstep(hears, shape, steps):
    """Steps per second. Each step is a pair's number and the next state."""
    return len(steps) / _processes(hears, {"role": "lockstep", "shape": shape, "steps": steps}, True)[-1]


def _processes(hears, job, controller):
    with ExitStack() as stack:
        count = len(hears) + controller
        keys = [[key.decode() for key in zmq.curve_keypair()] for _ in range(count)]
        job |= {"hears": hears, "keys": keys, "ports": [_port(stack) for _ in range(count)]}
        command = [sys.executable, __file__]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        children = [stack.enter_context(subprocess.Popen(command, **pipes)) for _ in range(count)]
        for me, child in enumerate(children):
            stack.callback(child.kill)
            print(json.dumps(job | {"me": me}), file=child.stdin, flush=True)
        for child in children:
            child.stdout.readline()
        for child in children:
            print("go", file=child.stdin, flush=True)
        return [float(child.stdout.readline()) for child in children]


def _port(stack):
    holder = stack.enter_context(socket.socket())
    holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    holder.bind(("127.0.0.1", 0))
    return holder.getsockname()[1]


class Process:
    def __init__(self, job):
        self.job, self.me, self.nodes = job, job["me"], len(job["hears"])
        self.context = zmq.Context()
        self.inbox = self._socket(zmq.PULL)
        self.inbox.curve_server = True
        self.inbox.bind(f"tcp://127.0.0.1:{job['ports'][self.me]}")

    def _socket(self, kind):
        made = self.context.socket(kind)
        made.curve_publickey, made.curve_secretkey = (key.encode() for key in self.job["keys"][self.me])
        return made

    def dial(self, peer):
        link = self._socket(zmq.PUSH)
        link.curve_serverkey = self.job["keys"][peer][0].encode()
        monitor = link.get_monitor_socket(zmq.EVENT_HANDSHAKE_SUCCEEDED)
        link.connect(f"tcp://127.0.0.1:{self.job['ports'][peer]}")
        monitor.recv_multipart()
        link.disable_monitor()
        return link

    def run(self):
        if self.me == self.nodes:
            links, work = [self.dial(node) for node in range(self.nodes)], self.conduct
        else:
            links = [self.dial(peer) for peer, hears in enumerate(self.job["hears"]) if self.me in hears]
            self.degree, work = len(self.job["hears"][self.me]), getattr(self, self.job["role"])
            self.controller = self.dial(self.nodes) if self.job["role"] == "lockstep" else None
        print("ready", flush=True)
        sys.stdin.readline()
        began = perf_counter()
        work(links)
        print(perf_counter() - began, flush=True)
        sys.stdin.readline()

    def floor(self, links):
        widths, receive = self.job["widths"], self.inbox.recv
        padding, arrived = bytes(HEADER_BYTES + 8 * max(widths)), [0] * len(widths)
        for round_, width in enumerate(widths):
            frame = round_.to_bytes(8, "little") + padding[: HEADER_BYTES - 8 + 8 * width]
            for link in links:
                link.send(frame)
            while arrived[round_] < self.degree:
                arrived[int.from_bytes(receive()[:8], "little")] += 1

    def minimal(self, links):
        widths, receive, table = self.job["widths"], self.inbox.recv, np.linspace(0, 1, 3000)
        cells, arrived = np.arange(6 * max(widths)).reshape(-1, 6) * 37 % 3000, defaultdict(list)
        for round_, width in enumerate(widths):
            own = table[cells[:width, 0]]
            frame = struct.pack("<QQ", round_, 0) + own.tobytes()
            for link in links:
                link.send(frame)
            while len(arrived[round_]) < self.degree:
                message = receive(copy=False)
                message.get("Peer-Address")
                arrived[int.from_bytes(message.bytes[:8], "little")].append(message.bytes[HEADER_BYTES:])
            heard = np.frombuffer(b"".join(arrived.pop(round_))).reshape(-1, width)
            future = table[cells[:width]].min(1)
            table[:width] = own + (trimmed_pull(own, heard, 1) + 1 + 0.95 * future - own) / 8

    def conduct(self, links):
        for step in self.job["steps"]:
            for link in links:
                link.send(struct.pack("<qq", *step))
            for _ in links:
                self.inbox.recv()

    def lockstep(self, links):
        table, weight = np.zeros(self.job["shape"]), 1 / (self.degree + 2)
        flat = table.ravel()
        for _ in self.job["steps"]:
            tables = []
            while len(message := self.inbox.recv()) != 16:
                tables.append(message)
            pair, reached = struct.unpack("<qq", message)
            for link in links:
                link.send(table.tobytes())
            tables += [self.inbox.recv() for _ in range(self.degree - len(tables))]
            own, heard = flat[pair], sorted(np.frombuffer(each)[pair] for each in tables)
            kept = heard[int(heard[0] < own) : len(heard) - int(heard[-1] > own)]
            flat[pair] += weight * (sum(kept) - own * len(kept) + 1 + 0.95 * table[reached].min() - own)
            self.controller.send(b"")


if __name__ == "__main__":
    Process(json.loads(sys.stdin.readline())).run()
