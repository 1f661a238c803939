"""python -m tests.matrix [--quick] [PYTEST OPTIONS]

The rows download packages, so their files are named to stay out of a plain pytest run.
"""

import sys
from pathlib import Path

import pytest

options = [f"-m={word[2:]}" if word == "--quick" else word for word in sys.argv[1:]]
settings = ["-o", "python_files=*_rows.py", "-o", "markers=quick: a row that CI runs"]
settings += ["--timeout=900"]  # a row may have to wait for its downloads
sys.exit(pytest.main([str(Path(__file__).parent), *settings, *options]))
