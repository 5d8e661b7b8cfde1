"""Count the kernel launches and host syncs of stabjax's programs, compiled for an A100.

It needs XLA's CUDA compiler but no GPU: `make launches`. The exit status is 1 if any count is over
its limit. Nothing is run, so these are counts and not times.
"""

import os
import re
import sys
from collections.abc import Callable, Iterator
from typing import NamedTuple

os.environ["JAX_PLATFORMS"] = "cpu"  # or JAX looks for a driver

import jax
import numpy as np
from jax.experimental.topologies import get_topology_desc

import stabjax as sj
from stabjax.base.pytree import replace
from stabjax.inversion.options import Plan
from stabjax.inversion.stages import first_stage, one_round

# An A100-SXM4-80GB, from NVIDIA's data sheet and the limits of compute capability 8.0.
CARD = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "device_memory_size": 85 * 10**9,
    "memory_bandwidth": 2039 * 10**9,
    "l2_cache_size": 40 * 2**20,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 163 * 1024,
    "shared_memory_per_core": 164 * 1024,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}
# Operations that only name a buffer, or wait for one.
NO_LAUNCH = re.compile(r"parameter|constant|(get-)?tuple(-element)?|bitcast|opt-barrier|.*-done")
# The passes of a round's loops, in their order: Reduction, Powell's sweep, Levenberg-Marquardt at
# its usual 11 steps, and Reduction. They are those of 16 noisy two-layer rows side by side.
PASSES_OF_A_ROUND = (3, 5, 12, 3)


class Program(NamedTuple):
    name: str
    function: Callable[..., object]
    arguments: tuple[np.ndarray, ...]
    most_launches: float = np.inf
    most_syncs: int = 0
    passes: tuple[int, ...] = ()


def programs() -> list[Program]:
    alphas, angles = sj.Collision("alpha", "40Ca", 30.0), np.linspace(10, 170, 100)
    grid = sj.converged_grid(sj.WoodsSaxon(150, 4.8, 0.6, 20, 5.0, 0.6), alphas)

    def shifts(point: jax.Array) -> jax.Array:
        return sj.phase_shifts(sj.Layers(point[:2], point[2:]), 2.5, 30)

    def cross_sections(point: jax.Array) -> jax.Array:
        return sj.cross_section(sj.WoodsSaxon(*point), angles, alphas, grid=grid)

    def first_round(key: jax.Array, delta: jax.Array) -> object:
        data, space = sj.PhaseShifts(delta, 2.5, error=0.01), sj.LayerSpace(2, 10.0, (-20.0, 0.0))
        return sj.step(key, sj.init(sj.ScatteringProblem(data, space)))[0]

    def round_of_a_batch(key: jax.Array, delta: jax.Array) -> object:
        """The program that `invert_batch` gives an accelerator."""
        data, space = sj.PhaseShifts(delta, 2.5, error=0.01), sj.LayerSpace(2, 10.0, (-20.0, 0.0))
        plan = Plan(sj.IRRS.named("gradient"), is_rough=True)
        objective = sj.ScatteringProblem.for_tracing(data, space).search_objective(plan.settings)
        stage = first_stage(plan, key, (data,), replace(objective, fixed_steps=11))
        return one_round(plan, (stage, None))

    layers, optical = (np.ones((5000, 4)),), (np.ones((2000, 6)),)
    rows = np.ones((64, 2), np.uint32), np.ones((64, 31))
    return [
        Program("shifts of two layers", shifts, layers, 12),
        Program("with their Jacobian", lambda x: (shifts(x), jax.jacfwd(shifts)(x)), layers, 30),
        Program("a batch's round of gradient", round_of_a_batch, rows, 1500),
        Program("a step of hybrid", first_round, rows, 1500, 30, PASSES_OF_A_ROUND),
        Program("Woods-Saxon cross sections", cross_sections, optical),
        Program("their Jacobian", jax.jacfwd(cross_sections), optical),
    ]


def optimised(program: Program) -> str:
    """The text of its HLO, mapped over the first axis of its arguments."""
    facts = " ".join(f"{name}: {value}" for name, value in CARD.items())
    target = (
        f"gpu_device_info {{ {facts} cuda_compute_capability {{ major: 8 }} }} "
        'platform_name: "CUDA" dnn_version_info { major: 9 } runtime_version { major: 12 minor: 9 }'
    )
    card = get_topology_desc(platform="cuda", target_config=target, topology="1x1x1").devices[0]
    mapped = jax.jit(
        jax.vmap(program.function), in_shardings=jax.sharding.SingleDeviceSharding(card)
    )
    blanks = (jax.ShapeDtypeStruct(one.shape, one.dtype) for one in program.arguments)
    return mapped.lower(*blanks).compile({"xla_gpu_autotune_level": 0}).as_text()


def count(text: str, passes: Iterator[int]) -> np.ndarray:
    """Launches and syncs. The host waits for each predicate that the device computes."""
    bodies = dict(re.findall(r"^(?:ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", text, re.M | re.S))
    launch, sync = np.eye(2, dtype=int)

    def of_a_computation(name: str) -> np.ndarray:
        return sum(map(of_an_instruction, bodies[name].splitlines()), 0 * launch)

    def of_an_instruction(line: str) -> np.ndarray:
        kind = re.search(r" ([a-z][\w-]*)\(", line)[1]
        called = dict(re.findall(r"(\w+)=%([\w.-]+)", line))
        if kind == "call":
            return of_a_computation(called["to_apply"])
        if kind == "conditional":
            branches = [name for name in re.findall(r"%([\w.-]+)", line) if name in bodies]
            return sync + np.max([*map(of_a_computation, branches)], axis=0)
        if kind != "while":
            return 0 * launch if NO_LAUNCH.fullmatch(kind) else launch
        if known := re.search(r'known_trip_count":\{"n":"(\d+)', line):
            return int(known[1]) * of_a_computation(called["body"])
        length, test = next(passes, None), of_a_computation(called["condition"]) + sync
        if length is None:
            sys.exit(f"A loop of unknown length has appeared: {line[-200:]}")
        return length * of_a_computation(called["body"]) + (length + 1) * test

    return of_a_computation(re.search(r"^ENTRY %(\S+)", text, re.M)[1])


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    is_over = False
    for program in programs():
        launches, syncs = count(optimised(program), iter(program.passes))
        is_within = 0 < launches <= program.most_launches and syncs <= program.most_syncs
        print(
            f"{program.name:28}{launches:6,} launches{syncs:4} syncs", "" if is_within else "OVER"
        )
        is_over |= not is_within
    sys.exit(int(is_over))
