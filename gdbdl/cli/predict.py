"""`gdbdl run --predict`: has the command record its lock orders, and reports on them once it has ended.

Every command imports this for its arguments, so the rest is imported late.
"""

from __future__ import annotations

import argparse
import os
from collections.abc import Sequence
from typing import TYPE_CHECKING

from gdbdl.cli.options import gdb_options
from gdbdl.errors import GdbdlError
from gdbdl.report import output

if TYPE_CHECKING:
    from pathlib import Path

    from gdbdl.model import Report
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
    from gdbdl.orders.suppressions import parse

    try:
        with open(path, encoding="utf-8-sig", errors="replace") as file:
            return parse(file.read(), path)
    except OSError as error:
        raise argparse.ArgumentTypeError(f"cannot read {path}: {error.strerror}") from None
    except GdbdlError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def _megabytes(text: str) -> int:
    if not text.isdecimal() or not 1 <= int(text) <= 2047:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number of megabytes, from 1 to 2047")
    return int(text)


def environment(folder: Path, options: argparse.Namespace) -> dict[str, str]:
    """What the command needs in order to leave its records in `folder`, which is private."""
    # A server may turn into another user and then fork. Any user can write here, but only the command knows the name.
    records = folder / os.urandom(16).hex()
    records.mkdir()
    records.chmod(0o1733)
    folder.chmod(0o711)
    return {"GDBDL_ORDERS": str(records.resolve()), "GDBDL_ORDERS_MB": str(options.record_limit or _RECORD_LIMIT)}


def conclude(
    folder: Path,
    options: argparse.Namespace,
    pid: int,
    command: Sequence[str],
    hang: Report | None,
    stream: output.Stream,
) -> bool:
    """Writes the report, with that of the `hang` if the command was ended for one. True if it predicts a deadlock."""
    from gdbdl.engine.forecast import forecast_from
    from gdbdl.model import Process, Report
    from gdbdl.report import dot, json, prediction, prediction_dot, prediction_json, text

    forecast = forecast_from(
        folder.glob("*/*.orders"),
        Process(pid, command[0]),
        gdb_options(options),
        suppressions=options.suppressions or (),
        everything=options.all,
    )
    if options.json:
        report = json.dumps(prediction_json.document(forecast, hang))
    else:
        look = output.look(hang or Report(forecast.process, {}, {}), options, stream)
        report = f"{text.render(hang, *look, options.all)}\n" if hang else ""
        report += prediction.render(forecast, *look, options.all)
    output.emit(report, options, stream)
    if options.graph:
        output.write_file(options.graph, dot.picture(prediction_dot.draw(forecast, hang), options.graph))
    return bool(forecast.predictions)
