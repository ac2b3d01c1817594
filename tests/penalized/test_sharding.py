"""X sharded over samples, on several CPU devices and in two processes on loopback."""

import os
import socket
import subprocess
import sys

import pytest

from tests.common import ROOT

pytestmark = pytest.mark.slow


def run_together(*argument_lists):
    # A program that is shared between processes must not come from a cache that only one has read.
    environment = {**os.environ, "JAX_ENABLE_COMPILATION_CACHE": "false"}
    options = {
        "cwd": ROOT,
        "env": environment,
        "text": True,
        "stdout": subprocess.PIPE,
        "stderr": subprocess.STDOUT,
    }
    processes = [
        subprocess.Popen([sys.executable, "-m", "tests.sharded", *arguments], **options)
        for arguments in argument_lists
    ]
    try:
        for process in processes:
            output = process.communicate(timeout=400)[0]
            assert process.returncode == 0, output
            assert "converged" in output
    finally:
        for process in processes:
            process.kill()


def test_four_devices_equal_one_without_gathering_x():
    run_together([])


def test_two_processes_with_half_the_samples_each_equal_one():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    run_together(["0", port], ["1", port])
