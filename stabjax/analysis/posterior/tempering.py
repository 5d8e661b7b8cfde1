"""BlackJAX's tempered sequential Monte Carlo, from a mixture q to the target p.

Particles pass through q^(1 - t) p^t = q w^t, where w = p / q is the importance weight, as t goes
from 0 to 1 (Del Moral, Doucet and Jasra, J. R. Stat. Soc. B 68, 411, 2006). Their proposals leave q
unchanged, so Metropolis's rule needs only w^t. They also take their shape from the component that
a particle is in, which follows a curved valley as no single mass matrix could.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PRNGKeyArray, PyTree

from stabjax.analysis.posterior.mixture import Mixture, bent, products
from stabjax.analysis.posterior.target import SampledPrior, Target, Weighting, log_density, weigh
from stabjax.base.checks import load_extra
from stabjax.base.compiled import jitted, on_the_host
from stabjax.base.pytree import Array
from stabjax.base.rows import Devices, local_devices, spread

# Independent runs, whose differences measure the error.
RUNS = 8
_MOVES = 16  # in each stage
_MOST_TEMPERATURES = 40
_KEPT_ESS = 0.5  # the share of effective particles that a rise of t leaves
_ACCEPTANCE = 0.25  # near the best for a random walk
_LEAPS = 0.1  # the share of proposals that are fresh draws, and so can change valley


class Tempered(NamedTuple):
    points: Float[np.ndarray, "runs particles parameters"]
    log_evidences: Float[np.ndarray, " runs"]
    arrived: bool


class _Particle(NamedTuple):
    """It carries what is known of it, so that the model is evaluated, and compiled, only once."""

    point: Float[Array, " parameters"]
    log_weight: Float[Array, ""]
    log_parts: Float[Array, " components"]  # of the mixture's density


class _Components(NamedTuple):
    """A mixture as the compiled moves need it."""

    mixture: Mixture
    inverses: Float[Array, "components parameters parameters"]
    log_peaks: Float[Any, " components"]

    def log_parts(self, point: Array) -> Float[Array, " components"]:
        """As `Mixture.log_parts`, for one point."""
        freedom = self.mixture.freedom
        offsets = jnp.einsum("kij,kj->ki", self.inverses, self.mixture.centres)
        u = jnp.einsum("kij,j->ki", self.inverses, point) - offsets
        z = u - jnp.einsum("kip,pk->ki", self.mixture.bends, products(u.T))
        falls = (freedom + len(point)) / 2 * jnp.log1p(jnp.sum(z**2, axis=1) / freedom)
        return self.log_peaks - falls


def temper(
    random: np.random.Generator, target: Target, mixture: Mixture, count: int, stages: int
) -> Tempered:
    """Take `count` particles to the target, and keep them after each of `stages` stages there."""
    blackjax = load_extra("blackjax", "posterior")
    mixture, each = _resized(mixture), -(-count // RUNS)
    start = weigh(random, target, mixture, RUNS * each)
    places = np.arange(RUNS * each).reshape(RUNS, each) % len(start.points)
    log_parts = mixture.log_parts(mixture.squared_distances(start.points)).T
    known: Any = (start.points, start.log_weights, log_parts)
    particles = _Particle(*(array[places] for array in known))
    state = blackjax.smc.tempered.TemperedSMCState(
        particles, np.full((RUNS, each), 1 / each), np.zeros(RUNS)
    )
    log_evidences = np.full(RUNS, np.log(len(start.points) / start.tried))
    components = _Components(mixture, np.linalg.inv(mixture.roots), mixture.log_peaks())
    shared = (components, target.prior, target.weighting)

    trail: list[np.ndarray] = []
    stride, arrivals = 0.5, 0
    # As many stages again come before those that are kept, to part the copies of resampling.
    while arrivals < 2 * stages and len(trail) - arrivals < _MOST_TEMPERATURES:
        arrivals += bool(np.all(state.tempering_param >= 1))
        keys = random.integers(2**32, size=(RUNS, 2), dtype=np.uint32)
        staged = _stage_of_tempering(keys, state, stride, *shared, devices=local_devices(shared))
        state, increments, acceptance = on_the_host(staged)
        target.count(RUNS * each * _MOVES)
        log_evidences += increments
        stride = min(1.0, stride * float(np.exp(4 * (acceptance.mean() - _ACCEPTANCE))))
        trail.append(state.particles.point)
    # Related draws lie side by side, as in a chain, so that ArviZ can measure their correlation.
    points = np.stack(trail[-stages:], axis=2).reshape(RUNS, each * stages, -1)
    return Tempered(points, log_evidences, arrivals > 0)


def _resized(mixture: Mixture) -> Mixture:
    """The heaviest components, or all with repeats: one size, so that one program serves.

    It is as large as can be while the mixture costs about as little as a model.
    """
    room = int(np.clip(8192 / mixture.centres.shape[1] ** 2, 48, 192))
    chosen = np.argsort(-mixture.shares)[np.arange(room) % len(mixture.shares)]
    copies = np.maximum(np.bincount(chosen, minlength=len(mixture.shares)), 1)
    return mixture._replace(shares=mixture.shares / copies).take(chosen)


@jitted
def _stage_of_tempering(
    keys: Array,
    states: PyTree,
    stride: Array | float,
    components: _Components,
    prior: SampledPrior,
    weighting: Weighting | None,
    *,
    devices: Devices,
) -> PyTree:
    """Every run resamples, moves its particles, and raises its t."""
    blackjax = load_extra("blackjax", "posterior")
    metropolis = blackjax.mcmc.random_walk.build_rmh()

    def propose(key: PRNGKeyArray, particle: _Particle) -> _Particle:
        point = _proposal(key, particle, components, stride)
        log_parts = components.log_parts(point)
        log_weight = log_density(point, prior, weighting) - jax.nn.logsumexp(log_parts)
        return _Particle(
            point, jnp.where(jnp.isfinite(log_weight), log_weight, -jnp.inf), log_parts
        )

    sampler = blackjax.adaptive_tempered_smc(
        logprior_fn=lambda particle: 0.0,  # q is in the proposals
        loglikelihood_fn=lambda particle: particle.log_weight,
        mcmc_step_fn=lambda key, state, density: metropolis(key, state, density, propose),
        mcmc_init_fn=blackjax.mcmc.random_walk.init,
        mcmc_parameters={},
        resampling_fn=blackjax.smc.resampling.systematic,
        target_ess=_KEPT_ESS,
        num_mcmc_steps=_MOVES,
    )

    def advance(run: tuple[Array, Any]) -> Any:
        state, info = sampler.step(
            jax.random.wrap_key_data(jnp.asarray(run[0]), impl="threefry2x32"), run[1]
        )
        return state, info.log_likelihood_increment, info.update_info.acceptance_rate.mean()

    return spread(jax.vmap(advance), devices, (keys, states))


def _proposal(
    key: PRNGKeyArray, particle: _Particle, components: _Components, stride: Array | float
) -> Array:
    """A step that is reversible with respect to the mixture.

    A draw of a mixture of Student-t distributions is a component k, a scale s and a normal vector.
    Draw k and s given the point, and turn the vector a little towards a fresh one: the
    preconditioned Crank-Nicolson step of Cotter, Roberts, Stuart and White, Stat. Sci. 28, 424.
    """
    mixture, size, freedom = components.mixture, len(particle.point), components.mixture.freedom
    lots, noise = jax.random.split(key)
    kind, which, length = jax.random.uniform(lots, (3,))
    normals = jax.random.normal(noise, (2 * size + freedom,))
    fresh, squares = normals[:size], normals[size:] ** 2
    leap = kind < _LEAPS

    chances = jnp.cumsum(jnp.where(leap, mixture.shares, jax.nn.softmax(particle.log_parts)))
    k = jnp.sum(chances < which * chances[-1])
    u = components.inverses[k] @ (particle.point - mixture.centres[k])
    z = u - mixture.bends[k] @ products(u)
    # 1 / s^2 is chi-squared over `freedom`; given the point it gains `size` degrees, and |z|^2.
    variance = jnp.where(leap, freedom / squares[size:].sum(), (freedom + z @ z) / squares.sum())
    # Strides vary tenfold, since the mixture fits some places better than others.
    sine = jnp.where(leap, 1.0, jnp.minimum(stride * 10 ** (length - 0.5), 1.0))
    z = jnp.sqrt(1 - sine**2) * z + sine * jnp.sqrt(variance) * fresh
    return mixture.centres[k] + mixture.roots[k] @ bent(z, mixture.bends[k])
