"""Waits that the kernel keeps the books of."""
