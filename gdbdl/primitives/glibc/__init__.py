"""glibc's locks and events."""
