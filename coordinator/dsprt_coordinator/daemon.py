"""The shell around the coordinator's machine."""

import logging
import time

import zmq

from dsprt.experiment.plan import Plan
from dsprt.wire.control import Dismiss
from dsprt.wire.parties import COORDINATOR
from dsprt_coordinator.machine import Coordinator, Origin
from dsprt_transport.logs import Throttle
from dsprt_transport.network import Network
from dsprt_transport.options import Options
from dsprt_transport.ports import Waiter


def serve_coordinator(plan: Plan, new_run: int, options: Options) -> Dismiss:
    """Run one experiment, or resume the one that its members are in. Raises InputError."""
    with Network(options, COORDINATOR) as network:
        port, address = network.listen(zmq.ROUTER)
        waiter, log = Waiter([port]), Throttle(__name__)
        waiting = "Listening on %s, for the sink and %d node(s)."
        logging.getLogger(__name__).info(waiting, address, len(plan.graph))
        coordinator = Coordinator(plan, new_run, options.wait_s, options.cause, time.monotonic())
        wake_s = 0.0
        while not coordinator.exit:
            now_s = waiter.wait(wake_s)
            for token, frame, host, signer in port.letters():
                coordinator.receive(Origin(token, host, signer), frame, now_s)
            if waiter.told_to_stop:
                coordinator.interrupt(now_s)
            wake_s = coordinator.advance(now_s)
            for token, frame in coordinator.out:
                port.send(frame, token)
            coordinator.out.clear()
            log.write(coordinator.log, now_s)
    return coordinator.exit
