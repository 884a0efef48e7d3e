"""Run a function on several ranks, each a thread, and keep what they sent."""

import time
from concurrent.futures import ThreadPoolExecutor

from dask_hhpf.engine.backlog import Backlog
from dask_hhpf.engine.collectives import Collectives
from dask_hhpf.engine.mailbox import Mailbox
from dask_hhpf.engine.standing import Standing

PATIENCE = 60


class Transport:
    def __init__(self, boxes, rank, stop):
        self.boxes, self.rank, self.sent, self.began = boxes, rank, [], time.monotonic()
        self.stop_requested = lambda: stop
        self.standing, self.backlog = Standing(), Backlog()

    def send(self, rank, address, message):
        self.sent += [] if message[-1] is None else [message[-1]]
        self.boxes[rank].put(address, message)

    def receive(self, address):
        return self.boxes[self.rank].take(address, self.require_wanted)

    def require_wanted(self):
        assert time.monotonic() - self.began < PATIENCE, "It hangs."


def on_ranks(edges, function, stop=False):
    """Each rank's result of `function(collectives)`, and the values that its messages carried."""
    boxes = [Mailbox() for _ in edges[1:]]
    transports = [Transport(boxes, rank, stop and rank == 0) for rank in range(len(boxes))]
    with ThreadPoolExecutor(len(boxes)) as pool:
        results = list(
            pool.map(
                lambda transport: function(Collectives(transport, transport.rank, edges)),
                transports,
            )
        )
    return results, [transport.sent for transport in transports]
