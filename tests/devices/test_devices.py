"""Run `on_device.py` in a process of its own, on the stand-in device and on CUDA where there is one."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

HERE = Path(__file__).parent
needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")


@pytest.mark.parametrize("device", ["stand-in", pytest.param("cuda", marks=needs_cuda)])
def test_everything_runs_on(device):
    done = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "--tb=short", "-p", "no:cacheprovider", HERE / "on_device.py"],
        env={**os.environ, "HEBBGRAPH_TEST_DEVICE": device},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr
