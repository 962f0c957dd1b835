import os
import signal

import pytest
from hypothesis import settings

os.environ.setdefault("MPLBACKEND", "Agg")

# A shell starts background jobs with Ctrl-C ignored, and some tests send it.
signal.signal(signal.SIGINT, signal.default_int_handler)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


@pytest.fixture
def released_step(monkeypatch):
    """New runs take the step under which those of version 0.1 carry on."""
    for kind in "PointVortices", "System":
        monkeypatch.setattr(f"leastbias.{kind}._new_step_options", {})
