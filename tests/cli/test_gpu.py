"""With no GPU, the CPU stands in for one."""

import jax
import numpy as np
import pytest

from stabjax.cli import gpu


@pytest.mark.slow
def test_the_report_has_every_check_and_a_chunk_size(run):
    status, out, _ = run("gpu --rows 2")
    assert status == 0 and out.count(", within ") == 8
    assert "finds no GPU" in out and "chunk_size=2" in out and "agrees with the CPU" in out


@pytest.mark.parametrize("wrong", [1 + 1e-6, np.nan])
def test_a_device_that_disagrees_fails(run, monkeypatch, wrong):
    answers = iter([np.ones((3, 2))] * 2 + [np.array([[1, 1], [1, wrong], [1, 1]])] * 4)
    check = gpu._Check("values", lambda: next(answers), gpu._largest_share, 1e-7, repeats=1)
    monkeypatch.setattr(gpu, "_checks", lambda rows: [check])
    monkeypatch.setattr(gpu, "_inversions", lambda count, size: check)
    status, out, _ = run("gpu")
    assert status == 1 and "OVER 1e-07" in out and "DISAGREES" in out


def test_without_a_cpu_backend_it_names_the_setting(run, monkeypatch):
    def local_devices(backend=None):
        if backend == "cpu":
            raise RuntimeError("Unknown backend cpu. Available backends are ['cuda']")
        return jax.devices()

    monkeypatch.setattr(jax, "local_devices", local_devices)
    status, _, err = run("gpu")
    assert status == 2 and "JAX_PLATFORMS=cuda,cpu" in err
