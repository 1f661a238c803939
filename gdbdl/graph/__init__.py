"""The lock allocation graph, its cycles and the verdict."""
