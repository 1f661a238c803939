"""From the records that a command's processes left to one forecast."""

from __future__ import annotations

import gc
import os
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from functools import partial

from gdbdl.engine.forecast_symbols import RecordedSymbols
from gdbdl.errors import GdbdlError
from gdbdl.model import Process
from gdbdl.monitor.formats.record import Record, read_record
from gdbdl.monitor.supervision.records import Records
from gdbdl.orders.arcs import LinePair
from gdbdl.orders.handovers import rejoined
from gdbdl.orders.scenario import Forecast, Scenario, ScenarioBuilder
from gdbdl.orders.search import Prediction, predict
from gdbdl.orders.suppressions import Suppression, sift
from gdbdl.symbols.gdb_process import GdbOptions


def forecast_from(
    records: Records, command: Process, gdb: GdbOptions, *, suppressions: Sequence[Suppression], everything: bool
) -> Forecast:
    gc.disable()  # a large record is millions of tuples, and none of them is in a cycle of references
    with ExitStack() as stack:
        findings = _Findings(command, RecordedSymbols(gdb, stack), records.discarded_orders)
        for path in records.paths():
            try:
                findings.add(read_record(path, tangled_only=True), everything)
            except GdbdlError as error:
                findings.gaps.append(f"Process {path.name.partition('-')[0]}: {error.cause}.")
    return findings.forecast(suppressions, everything)


class _Findings:
    """What is known so far. A bug that several processes have is kept from the first."""

    def __init__(self, command: Process, symbols: RecordedSymbols, orders: int) -> None:
        self._command, self._symbols = command, symbols
        self._process: Process | None = None  # the command's own, as recorded
        self._orders = orders
        self._predictions: dict[object, Scenario] = {}
        self._dropped: dict[object, Scenario] = {}
        self._notes: list[str] = []
        self.gaps: list[str] = []

    def add(self, record: Record, explain: bool) -> None:
        process = Process(record.pid, record.modules[0].path if record.modules else None)
        if record.pid == self._command.pid and (record.sites or not self._process):
            self._process = process  # of a script that ends in exec, the program that it starts
        self._orders += record.nested
        outcome = predict(record.orders, partial(self._symbols.stacks, record), explain)

        label = f"{os.path.basename(process.program or 'Process')} (pid {record.pid})"
        self.gaps += [f"{label}: {gap}." for gap in record.gaps]
        if not outcome.is_complete:
            self.gaps.append(f"{label}: there are too many cycles to try them all. The shortest were tried first.")
        if not outcome.is_explained:
            self._notes.append(f"{label}: there are too many dropped cycles to list them all.")
        self.gaps += [f"{label}: {gap}." for gap in self._hidden_cycles(record, outcome.predictions)]

        names = self._symbols.names(record, [*outcome.predictions.values(), *outcome.dropped.values()])
        builder = ScenarioBuilder(process, record.threads, outcome.lines, names, self._symbols.built)
        for known, found in ((self._predictions, outcome.predictions), (self._dropped, outcome.dropped)):
            known.update({lines: builder.scenario(each) for lines, each in found.items() if lines not in known})
        for lines, each in outcome.predictions.items():
            kept = self._predictions[lines]
            self._predictions[lines] = kept._replace(callers=kept.callers | each.callers)

    def _hidden_cycles(self, record: Record, predicted: Mapping[frozenset[LinePair], Prediction]) -> list[str]:
        """A sentence for each cycle that is one only if a release by another thread than the holder was a mistake."""
        orders = rejoined(record.orders)
        if not orders:
            return []
        outcome = predict(orders, partial(self._symbols.stacks, record))
        hidden = (lines for lines in outcome.predictions if lines not in predicted)
        return [
            f"the steps at {' and '.join(sorted({str(steps[-1]) for _, steps in lines if steps}))} make a cycle, but "
            "one of its locks was released by a thread that did not hold it. Unless that is meant, they can deadlock"
            for lines in hidden
        ]

    def forecast(self, suppressions: Sequence[Suppression], everything: bool) -> Forecast:
        ranked = sorted(self._predictions.values(), key=lambda scenario: len(scenario.parts))
        kept, suppressed, unused = sift(ranked, suppressions)
        dropped = (each._replace(is_also_predicted=lines in self._predictions) for lines, each in self._dropped.items())
        missing = [] if self._process or self.gaps else ["The command left no record of its own locks."]
        return Forecast(
            self._process or self._command,
            self._orders,
            predictions=kept,
            suppressed=suppressed,
            dropped=tuple(dropped) if everything else None,
            gaps=(*self.gaps, *missing),
            notes=(*self._notes, *self._symbols.notes, *(f"{rule.origin}, suppresses nothing." for rule in unused)),
        )
