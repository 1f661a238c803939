"""The one pipeline, which every route calls."""
