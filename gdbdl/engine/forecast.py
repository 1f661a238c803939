"""From the records that a command's processes left to one forecast."""

from __future__ import annotations

import gc
import os
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from gdbdl.engine.forecast_symbols import RecordedSymbols
from gdbdl.errors import GdbdlError
from gdbdl.model import Process
from gdbdl.monitor.formats.record import Record, read_record
from gdbdl.orders.scenario import Forecast, Scenario, ScenarioBuilder
from gdbdl.orders.search import predict
from gdbdl.orders.suppressions import Suppression, sift
from gdbdl.symbols.gdb_process import GdbOptions


def forecast_from(
    paths: Iterable[Path], command: Process, gdb: GdbOptions, *, suppressions: Sequence[Suppression], everything: bool
) -> Forecast:
    gc.disable()  # a large record is millions of tuples, and none of them is in a cycle of references
    with ExitStack() as stack:
        findings = _Findings(command, RecordedSymbols(gdb, stack))
        for path in sorted(paths, key=lambda path: (len(path.name), path.name)):
            try:
                findings.add(read_record(path), everything)
            except GdbdlError as error:
                findings.gaps.append(f"Process {path.name.partition('-')[0]}: {error.cause}.")
    return findings.forecast(suppressions, everything)


class _Findings:
    """What is known so far. A bug that several processes have is kept from the first."""

    def __init__(self, command: Process, symbols: RecordedSymbols) -> None:
        self._command, self._symbols = command, symbols
        self._process: Process | None = None  # the command's own, as recorded
        self._orders = 0
        self._predictions: dict[object, Scenario] = {}
        self._dropped: dict[object, Scenario] = {}
        self._notes: list[str] = []
        self.gaps: list[str] = []

    def add(self, record: Record, explain: bool) -> None:
        process = Process(record.pid, record.modules[0].path if record.modules else None)
        if record.pid == self._command.pid and (record.orders or not self._process):
            self._process = process  # of a script that ends in exec, the program that it starts
        self._orders += sum(bool(order.held) for order in record.orders)
        outcome = predict(record.orders, partial(self._symbols.stacks, record), explain)

        label = f"{os.path.basename(process.program or 'Process')} (pid {record.pid})"
        self.gaps += [f"{label}: {gap}." for gap in record.gaps]
        if not outcome.is_complete:
            self.gaps.append(f"{label}: there are too many cycles to try them all. The shortest were tried first.")
        if not outcome.is_explained:
            self._notes.append(f"{label}: there are too many dropped cycles to list them all.")

        names = self._symbols.names(record, [*outcome.predictions.values(), *outcome.dropped.values()])
        builder = ScenarioBuilder(process, record.threads, outcome.lines, names, self._symbols.built)
        for known, found in ((self._predictions, outcome.predictions), (self._dropped, outcome.dropped)):
            known.update({lines: builder.scenario(each) for lines, each in found.items() if lines not in known})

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
