"""`make gpu` passes its checks, and the steps that it would time run."""

import sys

import gpu


def test_the_checks(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["gpu.py", "--no-timing"])
    gpu.main()
    report = capsys.readouterr().out
    assert " passed" in report and report.count("within") == len(gpu.CHECKS) - 1


def test_the_steps():
    for candidates in gpu.steps(40).values():
        for candidate in candidates:
            assert all(gradient.is_cuda for gradient in gpu.prepared(*candidate)())
