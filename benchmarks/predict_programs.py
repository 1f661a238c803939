from tests.generators.schedules import deadlocks, programs, write_c  # noqa: F401
