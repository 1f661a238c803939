"""Seeded fuzzers for the core, ledger and lock decoders. tests/test_fuzz.py runs a few seeds; `make fuzz` runs many."""
