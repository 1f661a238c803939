"""Processes and core files, read with no debugger."""
