"""The transport floor: bare pyzmq and msgpack, one number to each neighbour, no coordinator.

    python -m benchmarks.floor NODE SIZE SLOTS

It prints its port, reads everyone's, and prints the seconds that its slots took.
"""

import sys
import time

import msgpack
import zmq

WARM_UP = 50


def main(node: int, size: int, slots: int) -> None:
    context = zmq.Context()
    inbox = context.socket(zmq.PULL)
    print(inbox.bind_to_random_port("tcp://127.0.0.1"), flush=True)
    ports, outs = sys.stdin.readline().split(), [context.socket(zmq.PUSH) for _ in range(4)]
    for out, step in zip(outs, (-2, -1, 1, 2), strict=True):
        out.connect(f"tcp://127.0.0.1:{ports[(node + step) % size]}")
    value, heard = float(node), {}
    for slot in range(-WARM_UP, slots):
        if slot == 0:
            began_s = time.perf_counter()
        frame = msgpack.packb((slot, value))
        for out in outs:
            out.send(frame)
        while len(heard.get(slot, ())) < len(outs):
            when, theirs = msgpack.unpackb(inbox.recv())
            heard.setdefault(when, []).append(theirs)
        value = (value + sum(heard.pop(slot))) / 5
    print(time.perf_counter() - began_s, flush=True)
    sys.stdin.readline()


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
