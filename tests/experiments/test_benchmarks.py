"""The benchmarks' checks and their order of work. No time is asserted."""

import contextlib
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import jhmm
from experiments.benchmarks import accelerator, checkouts
from experiments.benchmarks.kaldi_mmi import lattice_graph

ROOT = Path(__file__).parents[2]
WITHOUT_KALDI = """
import runpy, sys
sys.modules.update(dict.fromkeys(["kaldi_hmm_gmm", "kaldifst", "kaldi_native_io", "hmmlearn"]))
runpy.run_module("experiments.benchmarks.accelerator", run_name="__main__", alter_sys=True)
"""


@pytest.mark.slow
def test_the_dense_backend_agrees_with_the_cpu_in_the_device_benchmark():
    command = [sys.executable, "-c", WITHOUT_KALDI, "--tiny", "--backend", "dense"]
    environment = os.environ | {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
    result = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    assert not result.returncode, result.stderr
    names = [line.split(" | ")[0] for line in result.stdout.splitlines()[4:8]]
    assert names == ["| ML", "| MMI", "| MMI on lattices", "| ergodic EM"]
    assert "Backend: dense" in result.stdout


@pytest.mark.parametrize("second, fails", [(8.0, False), (8.1, True), (np.nan, True)])
def test_the_device_benchmark_fails_if_any_statistic_is_not_the_cpus(monkeypatch, capsys, second, fails):
    model = accelerator.synthetic.recognizer(words=2, phones=2, gaussians=1)
    case = accelerator.Case("ML", accelerator.jhmm.ML(), model, [np.zeros((9, 39))], [["w0"]])
    gap = accelerator.difference(
        [np.array([2e6]), np.array([6, second])], [[1e6], np.array([3, 4])], copies=2
    )
    monkeypatch.setattr(accelerator, "keep_freed_memory", lambda: None)
    monkeypatch.setattr(accelerator, "on_the_cpu", lambda size: [(case, None)])
    monkeypatch.setattr(accelerator, "measure", lambda *_: [accelerator.Timing("ML", [1.0], 0.0, gap)] * 2)
    with pytest.raises(SystemExit, match="results of ML") if fails else contextlib.nullcontext():
        accelerator.main(tiny=True)
    assert "| ML | 9 | 18 |" in capsys.readouterr().out


def test_two_checkouts_take_turns_to_go_first():
    clock = iter(range(6))
    assert checkouts.alternate([lambda: next(clock)] * 2, 3).tolist() == [[0, 3, 4], [1, 2, 5]]


def test_a_folder_without_jhmm_is_refused_as_a_checkout(tmp_path):
    with pytest.raises(SystemExit, match="is not a checkout of jhmm"):
        checkouts.main(tmp_path, tmp_path, before=tmp_path)


def test_a_kaldi_lattice_becomes_a_graph_with_the_same_paths():
    # Two paths of two frames. One passes an arc without a frame, and the other ends with a cost.
    text = "0 1 1 7 0.5,9\n1 2 0 0 0.25,0\n2 3 2 0\n3\n0 4 3 8 1,9\n4 5 3 0\n5 2,0"
    graph = lattice_graph([line.split() for line in text.splitlines()], [-1, 0, 1, 1])
    scores = np.array([[-1.0, -2.0], [-4.0, -3.0]], np.float32)
    assert jhmm.total_score(graph, scores) == pytest.approx(np.logaddexp(-0.75 - 1 - 3, -3 - 2 - 3))
