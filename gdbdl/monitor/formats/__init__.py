"""Readers of what the monitor's C writes."""
