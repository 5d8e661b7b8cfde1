import jax
import numpy as np
import oracle
import pytest

import stabjax as sj

KEY = jax.random.key(0)
WELL, TWO = sj.Layers([8.0], [-10.0]), sj.Layers([3.0, 6.0], [-8.0, -3.0])


def error_of(result, truth):
    return sj.distance(result.potential, truth) / sj.norm(truth)


@pytest.mark.parametrize("k", [1, 4])
@pytest.mark.parametrize("method", ["hybrid", "powell"])
def test_table_1_as_printed(examples, space, k, method):
    result = sj.invert(KEY, sj.read(examples / f"table1-k{k}.csv", k=k), space, method)
    assert error_of(result, WELL) < 0.01
    assert result.chi2 is None and result.rounds == len(result.history.index)


def test_five_decimals_leave_room_for_a_thin_layer_and_exact_shifts_do_not(examples, space):
    printed, exact = (sj.read(examples / name, k=4)[0] for name in ("table1-k4.csv", "well-k4.csv"))
    thin = sj.Layers([7.9988, 7.99940032], [-9.9999983, -20.0])

    def squares(layers, data):
        S = oracle.s_matrix(np.array(layers.radii), np.array(layers.values), 4, range(31))
        return np.sum((np.angle(S * np.exp(-2j * np.array(data.delta))) / 2) ** 2)

    assert squares(thin, printed) < 1.1 * squares(WELL, printed) and squares(WELL, exact) < 1e-28
    assert sj.distance(thin, WELL) > 0.02 * sj.norm(WELL)
    assert 0.015 < sj.invert(KEY, printed, space).uncertainty < 0.04
    assert sj.invert(KEY, exact, space).status == sj.Status.STABLE


@pytest.mark.parametrize("depth", [-2 / 3, -4.0, -10.0])
def test_the_papers_noise_free_cases(space, depth):
    well = sj.Layers([8.0], [depth])
    for k in (1.0, 2.0, 2.5, 3.0, 4.0):
        result = sj.invert(KEY, sj.PhaseShifts(sj.phase_shifts(well, k, 30), k), space)
        assert result.status == sj.Status.STABLE and error_of(result, well) < 1e-3
        assert len(result.potential.radii) == len(result.families) == 1


def test_what_powell_leaves_over_is_not_taken_for_noise(space):
    data = sj.PhaseShifts(sj.phase_shifts(WELL, 2.5, 30), 2.5)
    for seed in range(5):
        assert sj.invert(jax.random.key(seed), data, space, "powell").status == sj.Status.STABLE


@pytest.mark.slow
def test_the_papers_rule_looks_at_the_index_alone(space, measure):
    well = sj.Layers([8.0], [-2 / 3])
    result = sj.invert(KEY, sj.PhaseShifts(measure(well, 3.0, 0.01).delta, 3.0), space, "paper")
    assert result.index < 0.02 < result.uncertainty
    assert result.status == sj.Status.STABLE and "paper's rule" in str(result)


def test_shifts_are_taken_modulo_pi(space):
    delta = sj.phase_shifts(TWO, 2.0, 30) + np.pi * (np.arange(31) % 3)
    assert error_of(sj.invert(KEY, sj.PhaseShifts(delta, 2.0), space), TWO) < 1e-4


def test_new_data_k_and_bounds_compile_nothing(space, measure, caplog):
    first, second = measure(TWO, 2.0, 0.01), measure(WELL, 3.0, 0.02)
    result = sj.invert(KEY, first, space)
    with jax.log_compiles():
        sj.invert(KEY, second, sj.LayerSpace(2, 9, (-15, 1)), tolerance=0.1)
        assert result == sj.invert(KEY, first, space)
    assert not caplog.records


def test_the_uncertainty_band_and_ranges_cover_the_truth(space, measure):
    results = [sj.invert(KEY, measure(TWO, 2.0, 0.01, seed), space) for seed in range(20)]
    errors = np.array([error_of(result, TWO) for result in results])
    sizes = np.array([result.uncertainty for result in results])
    assert np.sum(errors <= sizes) >= 18
    assert np.median(sizes) < 3 * np.quantile(errors, 0.95)
    band, ranges = results[0].band, results[0].ranges
    assert np.all((band.low <= TWO(band.r)) & (TWO(band.r) <= band.high))
    assert all(
        low < x < high for (low, high), x in zip(ranges.values(), [3, 6, -8, -3], strict=True)
    )


def test_errors_weight_the_fit(space, measure):
    data = measure(TWO, 2.0, 1e-5)
    spoilt = np.arange(31) == 4
    data = sj.PhaseShifts(data.delta + spoilt, 2.0, error=np.where(spoilt, 10, 1e-5))
    result = sj.invert(KEY, data, space)
    assert result.status == sj.Status.STABLE and error_of(result, TWO) < 0.01


def test_a_box_that_misses_the_truth_says_so(measure):
    result = sj.invert(KEY, measure(TWO, 2.0, 1e-3), sj.LayerSpace(2, 10, (-7.9, 0)))
    assert result.status == sj.Status.UNSTABLE and "q1 presses" in str(result)


@pytest.mark.slow
def test_argon_does_not_determine_three_layers(examples):
    data = sj.read(examples / "argon.csv", k=0.9391)
    result = sj.invert(KEY, data, sj.LayerSpace(3, 5.0, (-20.0, 0.0)))
    assert result.status == sj.Status.UNSTABLE
    assert result.uncertainty > 0.5 and len(result.families) > 2


@pytest.mark.slow
def test_the_fewest_layers_are_chosen(space, measure):
    result = sj.choose_layers(KEY, measure(sj.Layers([5], [-4]), 2.0, 0.01), space)
    assert result.space.layers == 1 and "chosen" in str(result)
    result = sj.choose_layers(KEY, measure(TWO, 2.0, 0.01), space)
    assert [row.sufficient for row in result.evidence] == [False, True]


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda s: sj.invert(KEY, sj.PhaseShifts([1, np.nan], 1), s), "must be finite"),
        (lambda s: sj.invert(KEY, sj.PhaseShifts([0, 0], 1), s), "all zero"),
        (lambda s: sj.invert(KEY, sj.PhaseShifts([[1, 1]], 1), s), "invert_batch"),
        (lambda s: sj.invert(KEY, sj.PhaseShifts([1j, 1], 1), s), "allow absorption"),
        (lambda s: sj.invert(KEY, sj.CrossSections([5, 9], [1, -1], 1), s), "positive"),
        (lambda s: sj.invert(KEY, np.ones(3), s), "PhaseShifts"),
        (lambda s: sj.PhaseShifts([1, 1], -1), "k must be positive"),
        (lambda s: sj.PhaseShifts([1, 1], 1, error=[1, 0]), "error must be positive"),
        (lambda s: sj.PhaseShifts([1, 1], 1, error=[1, 1, 1]), "one error for each"),
        (lambda s: sj.PhaseShifts([1, 1], 1, l=[2, 2]), "more than once"),
        (lambda s: sj.LayerSpace(2, 10, (0, -20)), "lower bound first"),
        (lambda s: sj.WoodsSaxonSpace(V=1, R=1, a=1), "every parameter is fixed"),
        (lambda s: sj.WoodsSaxonSpace(V=(1, 2), R=1, a=1, b=2), "has no 'b'"),
    ],
)
def test_bad_input(space, call, words):
    with pytest.raises(sj.InputError, match=words):
        call(space)
