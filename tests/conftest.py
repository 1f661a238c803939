"""Rules for the whole suite: libc's debug info is hidden, and with GDBDL_NO_SKIP=1 a skip is a failure."""

import os

import pytest

pytest.register_assert_rewrite("tests.harness")


def pytest_configure():
    from tests.harness import hide_libc_debug_info

    hide_libc_debug_info()


def forbid_skip(report):
    if report.skipped and not hasattr(report, "wasxfail") and os.environ.get("GDBDL_NO_SKIP") == "1":
        report.outcome = "failed"
        report.longrepr = f"GDBDL_NO_SKIP=1 allows no skip. {report.longrepr[-1]}"
    return report


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_makereport():
    return forbid_skip((yield))


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_make_collect_report():
    return forbid_skip((yield))
