"""The client of the GDB that gives source lines and names."""
