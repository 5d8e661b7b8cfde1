"""With every trick turned off, the answers are those of the tuned path."""

import json
import os
import subprocess
import sys

import jax
import numpy as np
from numpy.testing import assert_allclose

import stabjax as sj
from stabjax.base.tuning import batching, keys, tracing, xla


def answers():
    protons, angles = sj.Collision("p", "40Ca", 20.0), np.array([20.0, 90.0, 150.0])
    well = sj.Layers([[3.0, 8.0], [2.0, 5.0]], [-4.0, -10.0])
    delta = np.asarray(sj.phase_shifts(well, 2.5, 12))
    data = sj.PhaseShifts(sj.phase_shifts(sj.Layers([3.0], [-4.0]), 1.0, 8), 1.0, error=0.01)
    result = sj.invert(jax.random.key(0), data, sj.LayerSpace(1, 5.0, (-6.0, -2.0)), "gradient")

    def cross_sections(depth, grid=None):
        return sj.cross_section(sj.WoodsSaxon(depth, 4.0, 0.65, 6.0), angles, protons, grid=grid)

    with_a_grid = sj.converged_grid(sj.WoodsSaxon(45.0, 4.0, 0.65, 6.0), protons)
    return {
        "shifts": delta.tolist(),
        "cross sections": cross_sections(45.0).tolist(),
        "traced": jax.jit(lambda depth: cross_sections(depth, with_a_grid))(45.0).tolist(),
        "slope": float(jax.grad(lambda depth: cross_sections(depth)[1])(45.0)),
        "fit": result.point.tolist(),
        "errors": list(result.errors.values()),
        "uncertainty": result.uncertainty,
    }


def tricks():
    return {
        "options": bool(xla.cpu_options()),
        "one kernel": xla.as_one_kernel(abs) is not abs,
        "batching": batching._gather is not None,
        "keys": keys._SPLITMIX is not None,
        "trace state": tracing.sees_every_transformation(),
    }


def test_the_plain_fallbacks_give_the_same_answers():
    settings = os.environ | {"STABJAX_TUNING": "off", "JAX_ENABLE_X64": "1"}
    with subprocess.Popen(
        [sys.executable, __file__], env=settings, stdout=subprocess.PIPE
    ) as plain:
        tuned = answers()
        used, found = json.loads(plain.stdout.read())
    assert all(tricks().values()) and not any(used.values())
    # The search draws other random numbers, and ends within a thousandth of chi2.
    tolerances = {"fit": 1e-3, "errors": 1e-2, "uncertainty": 2e-2}
    for name, values in tuned.items():
        assert_allclose(found[name], values, rtol=tolerances.get(name, 1e-9), err_msg=name)


def test_an_option_that_xla_does_not_know_is_left_out(monkeypatch):
    known = xla.cpu_options()  # a newer XLA has dropped some of ours too
    monkeypatch.setattr(xla, "_CPU_OPTIONS", xla._CPU_OPTIONS | {"xla_no_such_option": True})
    assert known and xla.cpu_options.__wrapped__() == known


if __name__ == "__main__":
    print(json.dumps([tricks(), answers()]))
