"""PRNG keys whose numbers cost next to nothing to compile.

On a CPU, each use of JAX's own generator becomes a loop that takes as long to compile as a small
solver. These keys work with `jax.random`, and use SplitMix64 (Steele, Lea and Flood, 2014): the
n-th number of a stream is a hash of its seed plus n times an odd constant.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PRNGKeyArray

from stabjax.base.tuning import offered

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)  # 2^64 over the golden ratio
# Set a key's children apart from its numbers, and from each other. Any constants would do.
_SPLIT, _FOLD = np.uint64(0x243F6A8885A308D3), np.uint64(0x13198A2E03707344)


def light_key(words: Array | np.ndarray) -> PRNGKeyArray:
    """The key for the two 32-bit words of an ordinary one. The plain fallback is that one."""
    if _SPLITMIX is None:
        return ordinary_key(words)
    return jax.random.wrap_key_data(_words(_hash(_seed(words))), impl=_SPLITMIX)


def ordinary_key(words: Array | np.ndarray) -> PRNGKeyArray:
    """A key of JAX's default kind, for other people's code."""
    return jax.random.wrap_key_data(jnp.asarray(words), impl="threefry2x32")


def _hash(x: Array) -> Array:
    x = (x ^ (x >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> 27)) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> 31)


def _seed(words: Array | np.ndarray) -> Array:
    wide = jnp.asarray(words, jnp.uint64)
    return (wide[0] << 32) | wide[1]


def _words(seeds: Array) -> Array:
    return (seeds[..., None] >> np.array([32, 0], np.uint64)).astype(jnp.uint32)


def _stream(seed: Array, shape: tuple[int, ...]) -> Array:
    counts = jnp.arange(math.prod(shape), dtype=jnp.uint64).reshape(shape) + 1
    return _hash(seed + counts * _GOLDEN)


def _bits(words: Array, width: int, shape: tuple[int, ...]) -> Array:
    return (_stream(_seed(words), shape) >> (64 - width)).astype(f"uint{width}")


def _fold_in(words: Array, number: Array | int) -> Array:
    return _words(_hash((_seed(words) ^ _FOLD) + jnp.asarray(number, jnp.uint64) * _GOLDEN))


_define = offered("jax.extend.random", "define_prng_impl")
_SPLITMIX = _define and _define(
    key_shape=(2,),
    seed=lambda number: _words(jnp.asarray(number, jnp.uint64)),
    split=lambda words, shape: _words(_stream(_seed(words) ^ _SPLIT, shape)),
    random_bits=_bits,
    fold_in=_fold_in,
    name="splitmix64",
    tag="mix",
)
