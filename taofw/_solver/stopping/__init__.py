"""When a solve ends: the default test, tolerances and limits."""
