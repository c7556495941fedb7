"""Real processes, stopped from outside."""

import json
import resource
import signal
import subprocess
import sys
import time

import gymnasium as gym
import pytest
import torch

from hebbgraph.models import ARMS
from hebbgraph.train import learn
from hebbgraph.train.cli import main

FLAGS = ["5x5", "--options", "side=2", "--points", "1"]
DIE_IN_THE_THIRD_SAVE = """
import itertools, os, signal, sys
from hebbgraph.train.cli import main
saves = itertools.count(1)
os.fsync = lambda file: next(saves) == 3 and (os.ftruncate(file, 100), os.kill(os.getpid(), signal.SIGKILL))
main(sys.argv[1:])
"""


@pytest.fixture
def start(tmp_path):
    processes = []

    def start(*flags, program=("-m", "hebbgraph.train.cli"), **options):
        argv = [sys.executable, *program, "explore", *FLAGS, "--out", tmp_path, *flags]
        processes.append(subprocess.Popen(argv, stderr=subprocess.PIPE, text=True, **options))
        return processes[-1]

    yield start
    for process in processes:
        process.kill()
        process.communicate()


def wait_for_checkpoint(process, folder):
    deadline = time.monotonic() + 120
    while not (folder / "agent.safetensors").exists():
        assert process.poll() is None
        assert time.monotonic() < deadline
        time.sleep(0.02)


def assert_resumes_exactly(folder):
    steps = ARMS.load(folder / "agent.safetensors").steps
    assert main(["explore", *FLAGS, "--out", str(folder), "--resume", "--steps", "40", "--pairs", "1"]) == 0
    env = gym.make("hebbgraph/Maze-v0", side=2)
    resumed, unbroken = ARMS.load(folder / "agent.safetensors"), learn(ARMS.for_env(env), env, steps + 40)
    torch.testing.assert_close(resumed.state_dict(), unbroken.state_dict(), rtol=0, atol=0)
    assert not list(folder.glob(".*"))


def test_sigterm_while_learning_saves_that_very_step(start, tmp_path, capsys):
    process = start("--steps", "100000000")
    wait_for_checkpoint(process, tmp_path)
    assert main(["explore", *FLAGS, "--out", str(tmp_path), "--overwrite", "--steps", "1"]) == 2
    assert "in use by a run" in capsys.readouterr().err
    process.terminate()
    process.terminate()  # as `timeout` does
    message = process.communicate(timeout=60)[1].splitlines()[-1]
    steps = ARMS.load(tmp_path / "agent.safetensors").steps
    assert process.returncode == 143
    assert f"SIGTERM at step {steps};" in message
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert (summary["steps"], summary["finished"], summary["reach"]) == (steps, False, None)
    assert_resumes_exactly(tmp_path)


def test_ctrl_c_does_not_wait_for_a_long_score(start, tmp_path):
    process = start("--steps", "60", "--pairs", "100000", "--save-every", "1000")
    wait_for_checkpoint(process, tmp_path)
    time.sleep(0.5)
    process.send_signal(signal.SIGINT)
    assert "Traceback" not in process.communicate(timeout=60)[1]
    assert process.returncode == 130
    assert_resumes_exactly(tmp_path)


def test_a_kill_in_the_middle_of_a_save_leaves_the_one_before(start, tmp_path):
    process = start("--save-every", "0", program=("-c", DIE_IN_THE_THIRD_SAVE))
    assert process.wait(120) == -signal.SIGKILL
    assert len(list(tmp_path.glob(".*.partial"))) == 1
    assert ARMS.load(tmp_path / "agent.safetensors").steps == 2
    assert_resumes_exactly(tmp_path)


def test_a_full_disk_leaves_the_last_checkpoint_that_fitted(start, tmp_path):
    ARMS.for_env(gym.make("hebbgraph/Maze-v0")).save(tmp_path / "agent.safetensors")
    room = (tmp_path / "agent.safetensors").stat().st_size + 30_000
    process = start(
        *("--save-every", "0", "--overwrite"),
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (room, room)),
    )
    message = process.communicate(timeout=120)[1].splitlines()[-1]
    assert process.returncode == 2
    assert message == f"hebbgraph: {tmp_path / 'agent.safetensors'}: File too large"
    assert [path.name for path in tmp_path.iterdir()] == ["agent.safetensors"]
    assert ARMS.load(tmp_path / "agent.safetensors").steps > 0
