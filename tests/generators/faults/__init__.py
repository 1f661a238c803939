"""Pairs of C and C++ programs for `gdbdl scan`: one with a planted fault, and a healthy twin that differs little.

`plan` draws what a seed's pair is like, `source` writes it, and `score` builds and scans both.
"""
