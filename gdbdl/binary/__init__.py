"""ELF objects in a target: symbols, function bounds and unwinding."""
