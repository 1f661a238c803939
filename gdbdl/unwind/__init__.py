"""Stacks and signal frames."""
