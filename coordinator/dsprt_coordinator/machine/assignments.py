"""What each node is told: its assignment, and where its neighbours are."""

import zlib
from functools import cached_property

from dsprt.experiment.plan import Plan
from dsprt.inputs.scenario.durations import seconds
from dsprt.outputs.wire.codec import encode
from dsprt.outputs.wire.control import (
    NO_SINK,
    SENSOR_FAULTS_REVISION,
    Assignment,
    MemberStatus,
    Neighbour,
    Peer,
    Roster,
)
from dsprt.pipeline.schemes import NodeInfo
from dsprt_coordinator.machine.members import ASSUMED_SINK_REVISION, Member, Members


class Assignments:
    """Builds each node's assignment, and its roster, which is cached until it may have changed."""

    def __init__(self, plan: Plan, members: Members) -> None:
        self._plan, self._members = plan, members
        self._rosters: dict[int, Roster] = {}

    @cached_property
    def _infos(self) -> list[NodeInfo]:
        return self._plan.wiring().node_infos()

    def assignment(self, member: Member, run: int) -> Assignment:
        plan, node = self._plan, member.index
        scenario, ids = plan.scenario, plan.graph.ids
        sensor = scenario.sensor(ids[node])
        test = scenario.test
        info = self._infos[node]
        neighbours = [
            Neighbour(j, ids[j], w, info.skews.get(j, 0.0)) for j, w in info.weights.items()
        ]
        for neighbour in neighbours:
            if neighbour.node in info.only_heard:
                neighbour.only = "heard"
            elif neighbour.node in info.only_sent_to:
                neighbour.only = "sent to"
        return Assignment(
            run=run,
            experiment=self._members.experiment,
            node=node,
            life=member.life,
            size=len(ids),
            neighbours=neighbours,
            scheme=test.scheme,
            q=test.q,
            rule=test.rule,
            monitor=scenario.is_monitor,
            a=plan.a[node],
            b=plan.b[node],
            model=sensor.model,
            drawn_with=sensor.source.params if sensor.source.kind == "synthetic" else {},
            seed=scenario.seed,
            h1_from=scenario.h1_from,
            period_s=seconds(scenario.clock.period),
            patience_s=seconds(scenario.clock.patience),
            row_period_s=seconds(scenario.clock.unpaced_period or 0),
            faults=[fault.sent_by(node, info.neighbours) for fault in plan.faults],
            tracing=plan.tracing,
            rejoin=member.rejoin,
            valid=sensor.source.valid,
            llr_bound=plan.llr_bound,
            lone_weight=info.safeguards.lone_weight,
            seeding_rounds=plan.seeding_rounds,
            stale_slots=plan.stale_slots,
            params=test.params or {},
            tolerate=test.tolerate or 0,
            ideal_sensors=plan.has_ideal_sensors,
            hold=plan.hold,
            arl=test.arl,
            ids=ids if scenario.is_monitor else [],
        )

    def roster(self, node: int) -> Roster:
        if node not in self._rosters:
            sink, by_index = self._members.sink, self._members.by_index
            orders = sink.status if sink else MemberStatus()
            upkeep = orders.upkeep
            name = self._plan.graph.ids[node]
            others = [
                by_index[other] for other in self._plan.links.neighbours[node] if other in by_index
            ]
            obeys_sensor_faults = by_index[node].hello.revision >= SENSOR_FAULTS_REVISION
            roster = Roster(
                peers=[Peer(other.index, other.life, other.address) for other in others],
                sink=sink.address if sink else NO_SINK,
                injected=[
                    order
                    for order in orders.injected
                    if obeys_sensor_faults or not order.fault.alters_readings
                ],
                watched=orders.watched,
                muted_until_s=upkeep.muted_until_s if upkeep else None,
                relearn=upkeep.relearn.get(name, 0) if upkeep else 0,
                sink_revision=sink.hello.revision if sink else ASSUMED_SINK_REVISION,
            )
            roster.digest = 1 + zlib.crc32(encode(roster))
            self._rosters[node] = roster
        return self._rosters[node]

    def has_current_roster(self, member: Member) -> bool:
        return member.status.roster == self.roster(member.index).digest

    def invalidate_rosters(self) -> None:
        self._rosters.clear()
