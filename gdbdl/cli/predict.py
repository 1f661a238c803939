"""`gdbdl run --predict`: has the command record its lock orders, and reports on them once it has ended.

`gdbdl run` always imports this for its arguments, so the rest is imported late.
"""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from typing import TYPE_CHECKING

from gdbdl.cli.options import gdb_options
from gdbdl.errors import GdbdlError
from gdbdl.report import output

if TYPE_CHECKING:
    from pathlib import Path

    from gdbdl.model import Report
    from gdbdl.monitor.supervision.records import Records
    from gdbdl.orders.scenario import Forecast
    from gdbdl.orders.suppressions import Suppression

_RECORD_LIMIT = 256


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--suppressions", type=_suppressions, metavar="FILE", help="with --predict: the predictions to leave out"
    )
    parser.add_argument(
        "--record-limit",
        type=_megabytes,
        metavar="MB",
        help=f"with --predict: the largest record of one process (default: {_RECORD_LIMIT})",
    )


def _suppressions(path: str) -> list[Suppression]:
    """Read at once, so that a mistake in them does not cost a whole run."""
    from gdbdl.orders.suppressions import read

    try:
        return read(path)
    except GdbdlError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def _megabytes(text: str) -> int:
    if not text.isdecimal() or not 1 <= int(text) <= 2047:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number of megabytes, from 1 to 2047")
    return int(text)


def prepare(folder: Path) -> Records:
    from gdbdl.monitor.supervision.records import Records

    return Records(folder)


def environment(records: Records, options: argparse.Namespace) -> dict[str, str]:
    """What the command needs in order to leave its records."""
    return {"GDBDL_ORDERS": str(records.folder), "GDBDL_ORDERS_MB": str(options.record_limit or _RECORD_LIMIT)}


def forecast(records: Records, pid: int, command: Sequence[str], options: argparse.Namespace) -> Forecast:
    from gdbdl.engine.forecast import forecast_from
    from gdbdl.model import Process

    process, suppressions = Process(pid, command[0]), options.suppressions or ()
    return forecast_from(records, process, gdb_options(options), suppressions=suppressions, everything=options.all)


def deliver(forecast: Forecast, hang: Report | None, options: argparse.Namespace, stream: output.Stream) -> None:
    """Writes the report, with that of the `hang` if the command was ended for one."""
    from gdbdl.model import Report
    from gdbdl.report import dot, json, prediction, prediction_dot, prediction_json, text

    if options.json:
        report = json.dumps(prediction_json.document(forecast, hang))
    else:
        look = output.look(hang or Report(forecast.process, {}, {}), options, stream)
        report = f"{text.render(hang, *look, options.all)}\n" if hang else ""
        report += prediction.render(forecast, *look, options.all, hung=bool(hang))
    output.emit(report, options, stream)
    if options.graph:
        output.write_file(options.graph, dot.picture(prediction_dot.draw(forecast, hang), options.graph))
