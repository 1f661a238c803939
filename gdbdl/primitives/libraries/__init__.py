"""The locks of libraries and language runtimes."""
