"""The step under which the runs of version 0.1 carry on."""

from contextlib import contextmanager
from unittest.mock import patch

import leastbias as lb


@contextmanager
def released_step():
    """New runs take that step too."""
    with (
        patch.object(lb.PointVortices, "_new_step_options", {}),
        patch.object(lb.System, "_new_step_options", {}),
    ):
        yield
