"""A whole live run on this machine."""

import os
import resource
import socket
from collections.abc import Callable, Collection
from contextlib import closing, suppress
from pathlib import Path

from msgspec.structs import replace

from dsprt.common.parallel import usable_cores
from dsprt.errors import RunError
from dsprt.experiment.plan import Plan
from dsprt.experiment.preparation import prepare
from dsprt.inputs.replay import with_span
from dsprt.inputs.scenario import Scenario
from dsprt.inputs.scenario.schema import Test
from dsprt.outputs.results.scoring import Scorer
from dsprt.outputs.results.summary import Status, Summary
from dsprt.outputs.wire.parties import COORDINATOR, SINK, node_holder
from dsprt.outputs.wire.records import End
from dsprt_coordinator.storage.folders import claim, folder_of, new_run_id
from dsprt_coordinator.storage.reader import StoredRun
from dsprt_coordinator.storage.schema import FILE_NAME
from dsprt_coordinator.storage.store import Store
from dsprt_coordinator.storage.summarise import summarise
from dsprt_lab.launcher.child import CoordinatorConfig, NodeConfig, SinkConfig
from dsprt_lab.launcher.placement import placements
from dsprt_lab.launcher.supervisor import Daemon, Supervisor
from dsprt_lab.running.classes import with_classes_named
from dsprt_lab.running.plans import check_notify, live_plan
from dsprt_lab.running.process import fill_standard_streams
from dsprt_lab.web.listener import WebListener
from dsprt_node.sources import check_installed
from dsprt_transport.addresses import EVERYWHERE, LOOPBACK, Address
from dsprt_transport.keys import Keyring, all_holders
from dsprt_transport.options import Options
from dsprt_transport.socket_factory import cannot_listen

_START_UP_S = 0.5
"""Extra time to wait for each local node, since they compete for the cores as they start."""


class Launch:
    """One live run. The constructor checks all it can before any process starts.

    Raises InputError.
    """

    def __init__(
        self,
        plan: Plan,
        scenario: Scenario,
        out: Path | None,
        options: Options,
        remote: Collection[str] = (),
    ) -> None:
        """`scenario` is the plan's, with the secrets that a plan leaves out."""
        self._plan = plan
        self._run = new_run_id()
        self._local = [name for name in plan.graph.ids if name not in remote]
        for name in self._local:
            check_installed(scenario.sensor(name))
        check_notify(scenario, self._local)
        self._scenario = with_span(scenario, self._local)
        if options.keys:
            for holder in all_holders(self._local):
                Keyring(Path(options.keys), holder)  # It raises InputError if a key is missing.
        listen = options.checked_listen()
        try:
            self._listener = socket.create_server(listen, backlog=512)
        except OSError as error:
            raise cannot_listen(listen, os.strerror(error.errno or 0)) from None
        self._listener.setblocking(False)
        self.address = Address(*self._listener.getsockname())
        """The address that the coordinator listens on."""
        self.folder = claim(out or folder_of(self._run), mark="coordinator.log")
        dialled = Address(LOOPBACK if listen.host == EVERYWHERE else listen.host, self.address.port)
        wait_s = options.wait_s + _START_UP_S * len(self._local)
        self._options = replace(
            options, coordinator=dialled, listen=Address(listen.host, 0), wait_s=wait_s
        )

    def run(
        self,
        web_listener: WebListener | None = None,
        on_progress: Callable[[StoredRun], None] | None = None,
    ) -> Summary:
        """Ctrl-C ends the run as `interrupted`. If it fails, its first warning says why."""
        _allow_many_files()
        with self._listener:
            supervisor = self._supervisor(web_listener)
            try:
                supervisor.run(on_progress)
            except RunError as error:
                summary = self._summary("failed")
                summary.warnings.insert(0, str(error))
                return summary
        return self._summary("interrupted" if supervisor.interrupted else "failed")

    def _supervisor(self, web_listener: WebListener | None) -> Supervisor:
        plan, options, folder = self._plan, self._options, self.folder
        fd = self._listener.fileno()
        own = replace(options, listen=self.address, listening_fd=fd)
        coordinator = Daemon(COORDINATOR, CoordinatorConfig(own, plan, self._run), folder, [fd])
        # The others wait longer than the coordinator, so that it times out first. Its error is the
        # useful one, because it says which daemons did not arrive.
        with_longer_wait = replace(options, wait_s=options.wait_s + 5)
        web_fds = [web_listener.fd] if web_listener else []
        sink = Daemon(
            SINK, SinkConfig(with_longer_wait, str(folder), web_listener), folder, web_fds
        )
        nodes = {}
        cores = usable_cores() if self._may_pin() else []
        for name, placement in zip(self._local, placements(len(self._local), cores), strict=True):
            part = Scenario(
                test=Test(scheme=plan.scenario.test.scheme),
                plugin_folder=plan.scenario.plugin_folder,
                source=plan.scenario.source,
                clock=plan.scenario.clock,
                nodes={name: self._scenario.sensor(name)},
            )
            config = NodeConfig(with_longer_wait, name, part, placement)
            nodes[name] = Daemon(node_holder(name), config, folder, [])
        return Supervisor(folder, coordinator, sink, nodes)

    def _may_pin(self) -> bool:
        """Whether each node may be pinned to one core.

        A paced node may not, as it has deadlines and needs whichever core is free. Nor may one that
        reads a real source or runs a command, since the programs that it starts would be pinned
        too.
        """
        scenario = self._plan.scenario
        sensors = map(scenario.sensor, self._local)
        runs_programs = any(each.action.command or each.source.is_real for each in sensors)
        return not (scenario.clock.period or runs_programs)

    def _summary(self, otherwise: Status) -> Summary:
        """`otherwise` is the status of a run whose end the sink did not store."""
        if not (self.folder / FILE_NAME).exists():
            return Scorer(self._plan.scenario, self._plan.graph.ids).summary(otherwise, [])
        # The sink has exited by now, so the launcher may write to the store.
        with suppress(RunError), closing(Store(self.folder)) as store:
            store.commit([End("failed" if otherwise == "failed" else "interrupted", 0.0)])
        with StoredRun(self.folder) as run:
            summary = summarise(run)
            if not run.ending:
                summary.status = otherwise
        return summary


def run_scenario(scenario: Scenario, out: Path | None, trace: bool = False) -> Summary:
    """Run it live with the default options. Raises InputError, or RunError if the run fails."""
    fill_standard_streams()
    experiment = prepare(with_classes_named(scenario))
    summary = Launch(live_plan(experiment, trace), experiment.scenario, out, Options()).run()
    if summary.status == "failed":
        raise RunError(" ".join(summary.warnings[:1]))
    return summary


def _allow_many_files() -> None:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(ValueError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(4096, hard)), hard))
