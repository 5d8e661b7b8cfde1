import io
import json
import os
import socket
import subprocess
import sys
import types
import zipfile
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import stabjax as sj
from stabjax.base import rows as blocks_of_rows
from stabjax.batches import invert, mapped
from stabjax.search import screening
from stabjax.search.objective import fits_at

SPACE, METHOD = sj.LayerSpace(1, 5.0, (-8.0, 0.0)), sj.IRRS.named("gradient", samples=200)
KEYS, K = jax.random.split(jax.random.key(0), 5), np.linspace(1, 2, 5)
DEPTHS, ERRORS = -np.arange(1.0, 6), np.array([1e-5, 0.01, 0.02, 0.01, 0.01])[:, None]
EVERY_ROW = np.arange(5)


@pytest.fixture(scope="module")
def delta():
    exact = sj.phase_shifts(sj.Layers([3.0], DEPTHS[:, None]), K, 8)
    noisy = np.random.default_rng(0).normal(exact, ERRORS)
    noisy[1, 7] = np.nan
    return noisy


def run(delta, rows=EVERY_ROW, keys=KEYS, space=SPACE, **options):
    data = sj.PhaseShifts(delta[rows], K[rows], error=ERRORS[rows])
    return sj.invert_batch(keys[rows], data, space, METHOD, chunk_size=2, **options)


@pytest.fixture(scope="module")
def results(delta):
    return run(delta)


def test_rows_are_independent_and_a_bad_one_fails_alone(delta, results):
    assert [row.status == sj.Status.FAILED for row in results] == [False, True, False, False, False]
    assert list(run(delta, np.array([4, 0]))) == [results[4], results[0]]
    alone = sj.invert(KEYS[2], sj.PhaseShifts(delta[2], K[2], error=0.02), SPACE, METHOD)
    assert_allclose(results[2].point, alone.point, rtol=1e-5)
    assert_allclose(results[2].uncertainty, alone.uncertainty, rtol=1e-2)

    frame = pd.DataFrame(results.columns())
    assert list(frame.status[:2]) == ["stable", "failed"] and frame.r1.isna().sum() == 1
    assert "5 results" in results._repr_html_()


def test_the_estimate_has_the_numbers_of_the_rows(results):
    found = results.estimate
    assert list(found.failed) == [False, True, False, False, False]
    assert np.isnan(found.point[1]).all() and not found.stable[1]
    for row in (0, 2, 3, 4):
        result = results[row]
        assert abs(found.parameters["q1"][row] - DEPTHS[row]) < 4 * found.errors["q1"][row]
        assert_allclose(found.covariance[row], result.covariance)
        assert_allclose([found.low["r1"][row], found.high["r1"][row]], result.ranges["r1"])
        assert_allclose(found.potential.values[row], result.potential.values)
        assert found.stable[row] == (result.status == sj.Status.STABLE)
        assert (found.chi2[row], found.index[row]) == (result.chi2, result.index)


def test_a_mask_a_slice_or_integers_select_rows_and_make_no_result(results, monkeypatch):
    expected = [results[n] for n in (0, 2, 3, 4)]
    with monkeypatch.context() as patch:
        patch.delattr("stabjax.inversion.batch.result_of")
        sound = results[~results.estimate.failed]
        assert_allclose(sound[::-2].estimate.point, results.estimate.point[[4, 2]])
    assert list(sound) == list(results[[0, 2, -2, -1]]) == expected
    assert results[np.zeros(5, bool)].estimate.point.shape == (0, 2)
    with pytest.raises(sj.InputError, match="each of the 5"):
        results[np.ones(4, bool)]


def test_a_batch_and_a_selection_are_saved_whole(results, tmp_path):
    for batch in (results, results[[4, 1, 4]], results[:0], sj.Results(results[2:])):
        sj.save(batch, tmp_path / "batch.npz")
        assert sj.load(tmp_path / "batch.npz") == batch
    sj.save(results, tmp_path / "batch.npz")
    loaded = sj.load(tmp_path / "batch.npz")
    jax.tree.map(np.testing.assert_array_equal, loaded.estimate, results.estimate)


def test_a_batch_of_format_3_opens():
    batch = sj.load(Path(__file__).parents[1] / "reference" / "batch-format-3.npz")
    assert list(batch.estimate.failed) == [False, True, False]
    for result, depth in zip(batch[::2], DEPTHS[:3:2], strict=True):
        assert abs(result.parameters["q1"] - depth) < 4 * result.errors["q1"]
        assert result.band is not None and len(result.data[0].observed) == 9
        assert "for 7 degrees of freedom" in result.details()


def test_a_damaged_batch_is_refused(results, tmp_path):
    sj.save(results, path := tmp_path / "batch.npz")
    whole = path.read_bytes()
    path.write_bytes(whole[: len(whole) // 2])
    with pytest.raises(sj.InputError, match=r"batch\.npz"):
        sj.load(path)
    with zipfile.ZipFile(io.BytesIO(whole)) as source:
        for lost in source.namelist():
            with zipfile.ZipFile(path, "w") as archive:
                for name in set(source.namelist()) - {lost}:
                    archive.writestr(name, source.read(name))
            with pytest.raises(sj.InputError, match=r"batch\.npz"):
                sj.load(path)


@pytest.fixture(scope="module")
def grid():
    """Two depths by three noise levels, of which the first is too fine for single precision."""
    errors = np.array([1e-5, 0.01, 0.02])[:, None]
    exact = sj.phase_shifts(sj.Layers([3.0], DEPTHS[:2, None, None]), 1.5, 8)
    data = sj.PhaseShifts(np.random.default_rng(0).normal(exact, errors), 1.5, error=errors)
    keys = jax.random.split(jax.random.key(0), (2, 3))
    return keys, data, sj.invert_batch(keys, data, SPACE, METHOD)


def test_rows_keep_their_shape(grid, tmp_path):
    _, data, results = grid
    found = results.estimate
    assert results.shape == found.stable.shape == data.batch_shape == (2, 3) and len(data) == 2
    assert np.all(abs(found.parameters["q1"] - DEPTHS[:2, None]) < 4 * found.errors["q1"])
    assert results[1, 2] == results[1][2] == results[..., 2][1] == results.reshape(-1)[5]
    assert results[1, 2].data == (data[1, 2],) == (data[1][-1],) and data[1, 2].error[0] == 0.02
    assert len(results[found.chi2 > 0]) == len(results.columns()["q1"]) == 6
    sj.save(results, tmp_path / "grid.npz")
    assert sj.load(tmp_path / "grid.npz") == results and str(results).startswith("6 results")


def test_rows_that_share_a_sample_are_independent_and_agree_with_invert(grid):
    keys, data, results = grid
    assert sj.invert_batch(keys[1, ::-1], data[1, ::-1], SPACE, METHOD)[::-1] == results[1]
    for place in np.ndindex(2, 3):
        row, alone = results[place], sj.invert(keys[place], data[place], SPACE, METHOD)
        assert row.status == alone.status and row.chi2 == pytest.approx(alone.chi2, abs=1e-3)
        assert row.uncertainty == pytest.approx(alone.uncertainty, rel=0.02)
        for side in ("low", "high"):
            own, theirs = (np.interp([1, 4], x.band.r, getattr(x.band, side)) for x in (row, alone))
            assert_allclose(own, theirs, atol=0.1 * alone.errors["q1"])


@pytest.mark.parametrize("kind", ["shifts", "cross sections", "logarithms"])
def test_a_shared_sample_ranks_its_points_as_their_costs_do(kind):
    well, angles = sj.Layers([3.0], [-4.0]), np.linspace(20, 160, 9)
    data = sj.PhaseShifts(sj.phase_shifts(well, 1.5, 8), 1.5, error=0.01 * (1 + np.arange(9)))
    if kind != "shifts":
        values = np.asarray(sj.cross_section(well, angles, 1.5))
        data = sj.CrossSections(angles, values, 1.5, error=None if kind == "logarithms" else values)
    objective = sj.ScatteringProblem(data, SPACE).objective(METHOD)
    sample = screening.shared_sample(objective, 0, starts=2, members=256)
    chosen = screening.screened(sample, (np.zeros(2, np.uint32), objective.likelihood)).points
    least = fits_at(objective, sample.points.reshape(-1, 2)).cost.reshape(16, -1).min(axis=1)
    found = fits_at(objective, np.reshape(chosen, (-1, 2))).cost
    assert_allclose(np.sort(found), np.sort(least), rtol=0.5 if kind == "shifts" else 1e-3)


def test_a_checkpoint_resumes_a_call_that_was_killed(delta, results, tmp_path, monkeypatch):
    begun, start = [], invert.side_by_side

    def killed_once(rows, numbers, size, **options):
        begun.append(numbers[0])
        if begun == [0, 2, 4]:
            raise KeyboardInterrupt
        return start(rows, numbers, size, **options)

    monkeypatch.setattr(invert, "side_by_side", killed_once)
    with pytest.raises(KeyboardInterrupt):
        run(delta, checkpoint=tmp_path)
    assert run(delta, checkpoint=tmp_path) == results and begun[3:] == [4]
    (tmp_path / "rows-2-3.npz").write_bytes(b"cut short")
    assert run(delta, checkpoint=tmp_path) == results and begun[4:] == [2]

    changed = delta.copy()
    changed[4, 8] += 1e-9
    for other in (
        {"delta": changed},
        {"keys": KEYS[::-1]},
        {"rows": EVERY_ROW[:4]},
        {"space": sj.LayerSpace(1, 5.0, (-9.0, 0.0))},
        {"tolerance": 0.3},
        {"prior": {"q1": stats.norm(-3, 1)}},
    ):
        with pytest.raises(sj.InputError, match="other data"):
            run(**{"delta": delta} | other, checkpoint=tmp_path)


def test_one_key_for_many_rows_is_refused(space):
    with pytest.raises(sj.InputError, match="one key each"):
        sj.invert_batch(jax.random.key(0), sj.PhaseShifts(np.ones((3, 4)), 1.0), space)


@pytest.mark.slow
def test_smooth_rows_are_finished_on_a_converged_grid_whether_stacked_or_listed(tmp_path):
    beam, angles = sj.Collision("n", "40Ca", 14.0), np.linspace(20, 160, 15)
    depths, space = (
        np.array([42.0, 46, 50]),
        sj.WoodsSaxonSpace(V=(35, 55), R=4.1, a=0.65, W=(2, 12)),
    )
    values = np.array(sj.cross_section(sj.WoodsSaxon(depths, 4.1, 0.65, 6.0), angles, beam))
    values[1, 3] = np.nan
    data = sj.CrossSections(angles, values, beam, error=1e-3 * values)
    stacked = sj.invert_batch(KEYS[:3], data, space, METHOD, chunk_size=2)
    listed = sj.invert_batch(KEYS[:3], [*map(data.row, range(3))], space, METHOD, chunk_size=2)
    for batch in (stacked, listed):
        assert_allclose(batch.estimate.point, [[42, 6], [np.nan] * 2, [50, 6]], rtol=1e-5)
        sj.save(batch, tmp_path / "batch.npz")
        assert sj.load(tmp_path / "batch.npz") == batch


@pytest.mark.slow
def test_two_processes_give_the_results_of_one_device():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    command = [sys.executable, str(Path(__file__).with_name("one_process.py"))]
    settings = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    settings["JAX_NUM_CPU_DEVICES"] = "1"
    processes = [
        subprocess.Popen([*command, *more], stdout=subprocess.PIPE, text=True, env=settings)
        for more in ([], [port, "0"], [port, "1"])
    ]
    try:
        printed = [process.communicate(timeout=400)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
            process.wait()
    alone, *together = (
        json.loads(text[text.index("{") : text.rindex("}") + 1]) for text in printed
    )
    assert [one["devices"] for one in (alone, *together)] == [1, 2, 2]
    for one in together:
        assert_allclose(one["rows"], alone["rows"], rtol=1e-9)


def test_an_accelerators_chunk_suits_its_memory_and_the_unknowns(monkeypatch):
    def rows(gigabytes, unknowns):
        card = types.SimpleNamespace(memory_stats=lambda: {"bytes_limit": gigabytes * 10**9})
        monkeypatch.setattr(jax, "local_devices", lambda: [card])
        return mapped.usual_chunk_size(False, unknowns)

    monkeypatch.setattr(mapped, "default_platform", lambda: "gpu")
    assert [rows(500, 4), rows(60, 4), rows(6, 4)] == [8192, 4096, 512]
    assert [rows(60, 16), rows(12, 16)] == [256, 64]


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"add_error": "auto"}])
def test_rows_that_stay_on_their_devices_end_as_the_hosts_do(options, monkeypatch):
    exact = sj.phase_shifts(sj.Layers([3.0], DEPTHS[:, None]), 1.5, 8)
    data = sj.PhaseShifts(np.random.default_rng(0).normal(exact, 0.02), 1.5, error=0.01)
    expected = sj.invert_batch(KEYS, data, SPACE, METHOD, **options)
    for module in (mapped, blocks_of_rows):
        monkeypatch.setattr(module, "is_a_cpu", lambda platform: False)
    monkeypatch.setattr(blocks_of_rows, "on_the_host", lambda rows: pytest.fail("they came back"))
    found = sj.invert_batch(KEYS, data, SPACE, METHOD, chunk_size=8, **options)
    assert_allclose(found.estimate.point, expected.estimate.point, rtol=1e-4)
    assert_allclose(found[4].ranges["q1"], expected[4].ranges["q1"], rtol=1e-3)


def test_the_kernel_and_a_round_lower_for_cuda_without_a_callback(space):
    state = sj.init(sj.ScatteringProblem(sj.PhaseShifts(np.ones(31), 1.0), space))
    programs = [
        (lambda r, q: sj.phase_shifts(sj.Layers(r, q), 1.0, 30), np.ones((2, 5000, 2))),
        (lambda key: sj.step(key, state)[0].best, [jax.random.PRNGKey(0)]),
    ]
    for function, arguments in programs:
        text = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
        assert "callback" not in text.split("#loc")[0] and "xla_cpu" not in text
