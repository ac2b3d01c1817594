"""The main job under the compiler settings that users get. Other tests turn the optimiser off."""

import os
import subprocess
import sys

import pytest

from tests.common import ROOT

JOB = """
import numpy as np, jaxpmr as pmr
from tests.common import B, COLS, ROWS, planted
selection = pmr.select(*planted())
assert (selection.rows == ROWS).all() and (selection.cols == COLS).all(), selection
np.testing.assert_allclose(selection.coef, B, atol=0.15)
"""


@pytest.mark.slow
def test_select_finds_a_planted_signal_with_no_jax_or_xla_setting():
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("JAX_", "XLA_"))}
    command = [sys.executable, "-W", "error::UserWarning", "-c", JOB]
    assert subprocess.run(command, cwd=ROOT, env=environment, timeout=400).returncode == 0
