"""Which rows and columns each node replays."""

from collections.abc import Sequence

import msgspec
from msgspec.structs import replace

from dsprt.errors import InputError, listing, suggestion
from dsprt.inputs.recordings.layout import folded
from dsprt.inputs.recordings.recording import Recording, Survey
from dsprt.inputs.recordings.time_column import given_time
from dsprt.inputs.recordings.timed import AnyRecording, Series, TimedRecording, Timeline
from dsprt.inputs.recordings.timed_table import TimedTable, timed_table
from dsprt.inputs.scenario import Scenario, SourceSpec
from dsprt.inputs.text.spelling import node_path

VALUE_NAMES = ("state", "_value", "value")
"""The usual headings of the readings in a long table."""


def replayed(scenario: Scenario, ids: Sequence[str]) -> list[tuple[AnyRecording, list[int]]]:
    """Each table that these nodes replay, with the nodes that read its columns, in order."""
    tables = _by_table(scenario, ids)
    for spec, _ in tables:
        if (spec.time or spec.max_age) and not scenario.row_period_s:
            raise InputError(
                f"source.{'time' if spec.time else 'max_age'} needs clock.period, the time that a "
                "slot stands for. To replay at full speed, set source.paced = false too."
            )
    span = common_span(scenario, ids) if any(spec.time for spec, _ in tables) else None
    found: list[tuple[AnyRecording, list[int]]] = []
    for spec, own in tables:
        if spec.time:
            table = _timed_table(spec, own)
            first_s, last_s = span or table.rows.span
            first_s = given_time(spec, "start", first_s)
            last_s = given_time(spec, "end", last_s)
            series = [_series(table, source) for source in own.values()]
            timeline = Timeline(first_s, last_s, scenario.row_period_s)
            found.append((TimedRecording(spec, table, series, timeline), list(own)))
        else:
            columns = [source.column or "" for source in own.values()]
            found.append((Recording(spec, columns, scenario.row_period_s), list(own)))
    return found


def common_span(scenario: Scenario, ids: Sequence[str]) -> tuple[float, float] | None:
    """The earliest and the latest time of all the scenario's recordings, so that nodes agree.

    None if these nodes need none, since they have no times or are given both ends.
    """
    own = (scenario.sensor(name).source for name in ids)
    if not any(
        source.kind == "replay" and source.time and None in (source.start, source.end)
        for source in own
    ):
        return None
    names = [*ids, *scenario.nodes]
    if scenario.source.time and "{node}" in str(scenario.source.path):
        from dsprt.inputs.graphs.loading import load_graph  # Most nodes never need it.

        names += load_graph(scenario.network)[0].ids
    timed = [name for name in dict.fromkeys(names) if scenario.sensor(name).source.time]
    try:
        spans = [_timed_table(spec, own).rows.span for spec, own in _by_table(scenario, timed)]
    except InputError as error:
        if set(timed) <= set(ids):
            raise
        raise InputError(
            f"{error} A node reads the others' recordings to find the first and the last time, "
            "unless you set source.start and source.end."
        ) from None
    return min(first_s for first_s, _ in spans), max(last_s for _, last_s in spans)


def with_span(scenario: Scenario, ids: Sequence[str]) -> Scenario:
    """With source.start and source.end set, for hosts that have only their own recordings."""
    span = common_span(scenario, ids)
    if not span:
        return scenario
    nodes = dict(scenario.nodes)
    for name in ids:
        sensor = scenario.sensor(name)
        source = sensor.source
        if source.time:
            start = given_time(source, "start", span[0])
            end = given_time(source, "end", span[1])
            nodes[name] = replace(sensor, source=replace(source, start=start, end=end))
    return replace(scenario, nodes=nodes)


def survey_all(scenario: Scenario, ids: Sequence[str]) -> Survey | None:
    """Check every recording. The rows are those of the shortest; None if nothing is replayed."""
    lengths = set()
    notes = []
    for recording, nodes in replayed(scenario, ids):
        survey = recording.survey()
        lengths.add(survey.rows)
        notes += survey.notes
        series: list[object] = list(recording.series)
        sharing = [ids[k] for k, one in zip(nodes, series, strict=True) if series.count(one) > 1]
        if sharing:
            notes.append(
                f"Nodes {listing(sharing)} replay the same column. Readings that are counted twice "
                "void alpha and beta."
            )
        if isinstance(recording, TimedRecording):
            notes += recording.left_out()
    if len(lengths) > 1:
        notes.append(f"The recordings differ in length: the run ends after {min(lengths):,} rows.")
    return Survey(min(lengths), list(dict.fromkeys(notes))) if lengths else None


def _by_table(
    scenario: Scenario, ids: Sequence[str]
) -> list[tuple[SourceSpec, dict[int, SourceSpec]]]:
    """What the nodes of each table share, and each one's own source."""
    tables: dict[bytes, tuple[SourceSpec, dict[int, SourceSpec]]] = {}
    long_tables: dict[bytes, Recording] = {}
    for node, name in enumerate(ids):
        if scenario.sensor(name).source.kind == "replay":
            spec = _own_spec(scenario, name, long_tables)
            shared = replace(spec, column=None)
            if spec.time:
                shared = replace(shared, sensor=None, max_age=None, valid=None)
            _, own = tables.setdefault(msgspec.json.encode(shared), (shared, {}))
            own[node] = spec
    return list(tables.values())


def _timed_table(shared: SourceSpec, own: dict[int, SourceSpec]) -> TimedTable:
    return timed_table(shared, list(dict.fromkeys(source.column or "" for source in own.values())))


def _series(table: TimedTable, spec: SourceSpec) -> Series:
    sensor = table.sensor_named(spec.sensor)
    if sensor is None:
        hint = suggestion(str(spec.sensor), table.sensors)
        raise InputError(
            f"{spec.path} has no row for sensor {spec.sensor!r} (source.sensor). {hint}"
        )
    field = table.recording.layout.find(spec.column or "", "source.column")
    return Series(sensor, field, float(spec.max_age or 0))


def _own_spec(scenario: Scenario, name: str, long_tables: dict[bytes, Recording]) -> SourceSpec:
    """A node's source, with the defaults that depend on its name filled in.

    Finding a table's layout is slow, so `long_tables` keeps those that nodes may share.
    """
    spec = scenario.sensor(name).source
    spec = replace(spec, path=node_path(str(spec.path), name))
    if spec.sensor_column is not None and spec.sensor is None:
        spec = replace(spec, sensor=name)
    if spec.column is not None:
        return spec
    if spec.sensor is not None:
        key = msgspec.json.encode(replace(spec, sensor=None))
        if key not in long_tables:
            long_tables[key] = Recording(spec)
        if not long_tables[key].layout.has_column(name):
            return replace(spec, column=_only_column(long_tables[key]) or name)
    elif spec.path != scenario.source.path:
        try:
            Recording(spec, [name])
        except InputError:
            return replace(spec, column=_only_column(Recording(spec)) or name)
    return replace(spec, column=name)


def _only_column(recording: Recording) -> int | None:
    """If a node's own rows have just one column of readings, that need not be named after it."""
    names, fields = recording.layout.names, recording.fields
    if len(fields) != 1:
        fields = [field for field, name in enumerate(names) if folded(name) in VALUE_NAMES]
    return fields[0] + 1 if len(fields) == 1 else None
