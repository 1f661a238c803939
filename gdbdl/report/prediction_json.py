"""Predictions for a program: the usual document, with more keys. docs/predict.md describes them."""

from __future__ import annotations

from gdbdl.model import Report
from gdbdl.orders.scenario import Forecast, Scenario, Turn
from gdbdl.report import json
from gdbdl.report.json import Json
from gdbdl.report.prediction import callers_of, headline, reason


def document(forecast: Forecast, hang: Report | None) -> Json:
    """The verdict stays that of the run itself: `clear`, unless it did hang."""
    usual = json.document(hang or Report(forecast.process, {}, {}))
    return {
        **usual,
        "summary": usual["summary"] if hang else headline(forecast),
        "notes": [*usual["notes"], *forecast.gaps, *forecast.notes],
        "orders": forecast.orders,
        "complete": not forecast.gaps,
        "predictions": [_prediction(scenario) for scenario in forecast.predictions],
        "suppressed": [_prediction(scenario) for scenario in forecast.suppressed],
        "dropped": None if forecast.dropped is None else [_dropped(scenario) for scenario in forecast.dropped],
    }


def _prediction(scenario: Scenario) -> Json:
    hung = json.document(scenario.report)
    return {
        "class": scenario.cycle.kind,
        "signature": scenario.signature,
        "cause": hung["cycles"][0]["cause"],
        "process": hung["process"],
        "threads": hung["threads"],
        "locks": hung["locks"],
        "interleaving": [_turn(turn) for turn in scenario.turns],
        "callers": [json.site_json(site) for site in callers_of(scenario)],
        "scheduled": scenario.is_scheduled,
    }


def _turn(turn: Turn) -> Json:
    at = json.site_json(turn.at) if turn.at and turn.action != "release" else None
    return {"tid": turn.tid, "action": turn.action, "lock": str(turn.lock), "mode": turn.mode, "at": at}


def _dropped(scenario: Scenario) -> Json:
    # One thread can have several parts, so they are keyed by their place.
    hung = json.document(scenario.report._replace(threads=dict(enumerate(scenario.parts)), cycles=(), verdict="clear"))
    return {
        "rule": scenario.rule,
        "reason": reason(scenario),
        "because": list(map(str, scenario.because)),
        "process": hung["process"],
        "threads": [{key: value for key, value in thread.items() if key != "state"} for thread in hung["threads"]],
        "locks": hung["locks"],
    }
