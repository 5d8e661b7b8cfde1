"""Programs that are kept on disk: found again, never stale, and never another's."""

import dataclasses
from functools import partial

import jax
import numpy as np
import pytest

import stabjax as sj
from stabjax.base import programs
from stabjax.base.functions import Foreign
from stabjax.base.pytree import choose
from stabjax.base.tuning import store as fingerprints
from stabjax.base.tuning.store import fingerprint
from stabjax.search.likelihood import sum_of_squares


@pytest.fixture
def folder(tmp_path):
    before = jax.config.jax_compilation_cache_dir
    jax.config.update("jax_compilation_cache_dir", str(tmp_path))
    yield tmp_path
    jax.config.update("jax_compilation_cache_dir", before)


def test_a_stored_program_is_not_traced_again_and_a_damaged_one_is_replaced(folder, caplog):
    def is_traced_anew(numbers):
        caplog.clear()
        programs._executable.cache_clear()  # as in a new process
        with jax.log_compiles():
            assert programs.program(sum_of_squares)(numbers) == numbers @ numbers
        return bool(caplog.records)

    assert is_traced_anew(np.arange(3.0))
    (entry,) = folder.iterdir()
    assert not is_traced_anew(np.ones(3))
    for damage in (lambda b: b"", lambda b: b[: len(b) // 2], lambda b: b[:-9] + b"X" + b[-8:]):
        entry.write_bytes(damage(entry.read_bytes()))
        assert is_traced_anew(np.ones(3)) and not is_traced_anew(np.ones(3))
    assert is_traced_anew(np.ones(4)) and is_traced_anew(np.ones(3, int))


def test_a_users_function_is_stored_by_its_trace_or_not_at_all(folder):
    assert programs.program(lambda x: 2 * x)(1.0) == 2
    assert not list(folder.iterdir())
    for factor, count in ((1.25, 1), (1.25, 1), (1.75, 2)):
        programs._executable.cache_clear()
        gaussian = sj.Smooth(lambda r: factor * jax.numpy.exp(-(r**2)))  # noqa: B023
        assert sj.volume_integral(gaussian) == pytest.approx(factor * np.pi**1.5)
        assert len(list(folder.glob("stabjax-*"))) == count


def test_what_the_source_does_not_fix_has_no_fingerprint():
    @dataclasses.dataclass(frozen=True)
    class Mine(sj.Powell):
        pass

    for value in (np.sin, len, lambda: 0, Mine(), partial(choose, print), [object()]):
        with pytest.raises(Foreign):
            fingerprint(value)


def test_whatever_shapes_a_program_changes_its_fingerprint(monkeypatch, tmp_path):
    long = np.zeros(5000)
    values = [1, 1.0, True, "1", (1,), [1], long, long + (np.arange(5000) == 2500), choose]
    values += [jax.tree.structure(sj.IRRS(local=sj.Powell(sweeps=n))) for n in (1, 2)]
    names = [fingerprint(value) for value in values]
    with jax.enable_x64(False):
        names.append(fingerprint(1))

    # A copy of the package's layout, in which a file can change.
    monkeypatch.setattr(fingerprints, "__file__", str(tmp_path / "base" / "tuning" / "store.py"))
    monkeypatch.setattr(fingerprints, "_surroundings", fingerprints._surroundings.__wrapped__)
    for source in ("x = 1", "x = 2"):
        (tmp_path / "kernel.py").write_text(source)
        names.append(fingerprint(1))
    monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=true")
    names.append(fingerprint(1))
    monkeypatch.setattr(jax, "__version__", "99")
    names.append(fingerprint(1))
    assert len(set(names)) == len(names) and fingerprint(1) == names[-1]
