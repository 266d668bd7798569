"""The shell around the coordinator's machine."""

import logging
import time

import zmq

from dsprt.common.plurals import counted
from dsprt.experiment.plan import Plan
from dsprt.outputs.wire.control import Dismiss
from dsprt.outputs.wire.parties import COORDINATOR
from dsprt_coordinator.machine import Coordinator, Origin
from dsprt_transport.logs import RateLimitedLog
from dsprt_transport.options import Options
from dsprt_transport.polling import Poller
from dsprt_transport.socket_factory import SocketFactory


def serve_coordinator(plan: Plan, new_run: int, options: Options) -> Dismiss:
    """Run one experiment, or resume the one that its members are in. Raises InputError."""
    with SocketFactory(options, COORDINATOR) as factory:
        router, address = factory.listen(zmq.ROUTER)
        poller = Poller([router])
        log = RateLimitedLog(__name__)
        waiting = "Listening on %s, for the sink and %s."
        logging.getLogger(__name__).info(waiting, address.current, counted(len(plan.graph), "node"))
        coordinator = Coordinator(plan, new_run, options.wait_s, options.cause, time.monotonic())
        wake_s = 0.0
        while not coordinator.exit:
            now_s = poller.wait(wake_s)
            for routing_id, frame, host, signer in router.routed_frames():
                coordinator.receive(Origin(routing_id, host, signer), frame, now_s)
            if poller.stop_requested:
                coordinator.interrupt(now_s)
            wake_s = coordinator.advance(now_s)
            for routing_id, frame in coordinator.out:
                router.send(frame, routing_id)
            coordinator.out.clear()
            log.write(coordinator.log, now_s)
    return coordinator.exit
