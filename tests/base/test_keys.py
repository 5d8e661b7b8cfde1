import jax
import numpy as np
from scipy import stats

from stabjax.base.tuning import keys


def test_the_numbers_are_those_of_splitmix64():
    # The first outputs of Vigna's splitmix64.c for the seed 1234567.
    key = jax.random.key(1234567, impl=keys._SPLITMIX)
    expected = [6457827717110365317, 3203168211198807973, 9817491932198370423]
    assert jax.random.bits(key, (3,), np.uint64).tolist() == expected


def test_related_keys_give_unrelated_uniform_numbers():
    @jax.jit
    def draws():
        roots = [keys.light_key(np.array([0, seed], np.uint32)) for seed in range(3)]
        family = roots + [jax.random.fold_in(root, n) for root in roots for n in range(2)]
        family += [*jax.random.split(roots[0]), *jax.random.split(family[3])]
        return [jax.random.uniform(key, (4000,)) for key in family]

    table = np.array(draws())
    assert len(np.unique(table)) == table.size
    assert stats.kstest(table.ravel(), "uniform").pvalue > 0.01
    assert np.abs(np.corrcoef(table) - np.eye(len(table))).max() < 4 / np.sqrt(4000)
