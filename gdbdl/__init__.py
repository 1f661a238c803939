"""Explain why a Linux process hangs."""

__version__ = "0.1.0"
