"""Seeded programs whose truth is known, and the scoring of reports on them. Tests run a few; benchmarks, hundreds."""
