"""The only code that imports gdb: source lines, variable names and the dl- commands."""
