"""Machine code: lifting, symbolic execution, function summaries and emulation. It knows no verdict."""
