"""One HELICS value federate of G(n,2), on the ZeroMQ core. Node 0 also hosts the broker.

python -m benchmarks.peer_helics NODE SIZE SLOTS
"""

import sys
import time

import helics

WARM_UP = 20


def main(node: int, size: int, slots: int) -> None:
    broker = node == 0 and helics.helicsCreateBroker("zmq", "", f"-f {size} --loglevel=error")
    print(0, flush=True)
    sys.stdin.readline()
    info = helics.helicsCreateFederateInfo()
    helics.helicsFederateInfoSetCoreTypeFromString(info, "zmq")
    helics.helicsFederateInfoSetCoreInitString(info, "--loglevel=error")
    helics.helicsFederateInfoSetTimeProperty(info, helics.HELICS_PROPERTY_TIME_PERIOD, 1.0)
    federate = helics.helicsCreateValueFederate(f"node{node}", info)
    own = federate.register_global_publication(f"value{node}", "double")
    theirs = [federate.register_subscription(f"value{(node + s) % size}") for s in (-2, -1, 1, 2)]
    federate.enter_executing_mode()
    value = float(node)
    for slot in range(1, WARM_UP + slots + 1):
        if slot == WARM_UP + 1:
            began_s = time.perf_counter()
        own.publish(value)
        federate.request_time(slot)
        value = (value + sum(subscription.double for subscription in theirs)) / 5
    print(time.perf_counter() - began_s, flush=True)
    federate.disconnect()
    if broker:
        helics.helicsBrokerWaitForDisconnect(broker, 10_000)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
