"""The report of `make gpu` passes its checks, and times each of its steps."""

import sys

import gpu
import pytest
from probes import run_python

TIMED = ["layers", "motors", "heads", "chain", "skin"]


def report(monkeypatch, capsys, *arguments):
    monkeypatch.setattr(sys, "argv", ["gpu.py", *arguments])
    monkeypatch.setattr(gpu, "failures", [])
    gpu.main()
    return capsys.readouterr().out


def test_the_checks(monkeypatch, capsys):
    assert report(monkeypatch, capsys, "checks").count("within") == len(gpu.CHECKS)


@pytest.mark.parametrize("part", TIMED)
def test_each_step_is_timed_beside_its_peer(monkeypatch, capsys, part):
    def once(candidates, *_):
        for call in candidates.values():
            call()
        return dict.fromkeys(candidates, 1.0)

    monkeypatch.setattr(gpu, "race", once)
    text = report(monkeypatch, capsys, part, "--size", "40", "--modes", "eager", "graph")
    cases = getattr(gpu.gpu_steps, part)(40).values()
    assert text.count("| 40 |") == 2 * len(cases)
    assert text.count("| 1 s | 1.0 |") == 2 * sum(bool(case.peers) for case in cases)


def test_a_step_that_fails_is_named_and_fails_the_report(monkeypatch, capsys):
    monkeypatch.setitem(gpu.MODES, "eager", lambda _: 1 / 0)
    with pytest.raises(SystemExit, match="7 joints, eager, ours: ZeroDivisionError"):
        report(monkeypatch, capsys, "chain", "--size", "4", "--modes", "eager")


def test_the_report_and_the_tests_start_without_optional_packages():
    program = f"""
import sys
for name in ("roma", "pytorch_kinematics", "hypothesis", "scipy", "tqdm", "matplotlib"):
    sys.modules[name] = None
import cuda_simulator.plugin, gpu, pytest
sys.argv[1:] = ["motors", "--size", "4", "--modes", "eager"]
gpu.main()
sys.exit(pytest.main(["--collect-only", "-qq", {str(gpu.ROOT / "tests" / "cuda")!r}]))
"""
    run_python(program, PYTEST_DISABLE_PLUGIN_AUTOLOAD="1")
