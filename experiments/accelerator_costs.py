"""Compile a model's programs for an A100, an H100 or a TPU, with no device at hand, and count what they would cost.

    scripts/setup plugins
    .venv/bin/python experiments/accelerator_costs.py a100 'svjax.SV(leverage=True)'

These are a compiler's counts and no timings. A kernel is taken to read its operands and write its result once.
"""

import argparse
import json
import math
import os
import re
import sys
from collections import Counter
from pathlib import Path
from typing import Any
from unittest import mock

PLUGINS = Path(__file__).parents[1] / ".plugins"
# Without the TPU's three, libtpu would look for a cloud's metadata server.
SETTINGS = {
    "JAX_PLATFORMS": "cpu",
    "TPU_SKIP_MDS_QUERY": "1",
    "TPU_ACCELERATOR_TYPE": "v5litepod-4",
    "TPU_WORKER_HOSTNAMES": "localhost",
}
A100 = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 163 * 1024,
    "shared_memory_per_core": 164 * 1024,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "l2_cache_size": 40 * 2**20,
    "memory_bandwidth": 2_039_040_000_000,
    "device_memory_size": 85_100_068_864,
}
H100 = A100 | {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "shared_memory_per_block_optin": 227 * 1024,
    "shared_memory_per_core": 228 * 1024,
    "l2_cache_size": 50 * 2**20,
    "memory_bandwidth": 3_352_320_000_000,
    "device_memory_size": 84_978_434_048,
}
# Each card's name, its compute capability and its facts.
CARDS = {"a100": ("NVIDIA A100-SXM4-80GB", 8, A100), "h100": ("NVIDIA H100 80GB HBM3", 9, H100)}
NO_KERNEL = ("parameter", "constant", "bitcast", "tuple", "get-tuple-element", "opt-barrier", "after-all")
OPERATION = re.compile(
    r"\s+(?:ROOT )?%(?P<name>\S+) = (?P<shape>.+?) (?P<kind>[a-z-]+)\((?P<operands>[^)]*)(?P<rest>.*)"
)


def bytes_in(shape: str) -> int:
    parts = re.findall(r"([a-z]+)(\d*)\[([\d,]*)]", shape)
    return sum(
        max(int(bits or 0) // 8, 1) * math.prod(map(int, re.findall(r"\d+", axes))) for _, bits, axes in parts
    )


class Program:
    """An optimised HLO module."""

    def __init__(self, text: str) -> None:
        self.bodies: dict[str, dict[str, Any]] = {}
        for is_entry, name, body in re.findall(
            r"^(ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", text, re.MULTILINE | re.DOTALL
        ):
            self.bodies[name] = {
                found["name"]: found for found in map(OPERATION.match, body.splitlines()) if found
            }
            self.entry = name if is_entry else getattr(self, "entry", None)

    def _fused_bytes(self, name: str, result: str) -> int:
        """Of an array that is only sliced, or is updated in place, just the slices move."""
        body, moved, origins, readers = self.bodies[name], bytes_in(result), {}, {}
        for label, operation in body.items():
            operands = [origins.get(operand) for operand in re.findall(r"%([\w.-]+)", operation["operands"])]
            origins[label] = operands[0] if operation["kind"] == "bitcast" else label
            for place, operand in enumerate(operands if operation["kind"] != "bitcast" else ()):
                readers.setdefault(operand, []).append((operation, place, operands))
        for label in (label for label, operation in body.items() if operation["kind"] == "parameter"):
            whole, uses = bytes_in(body[label]["shape"]), readers.get(label, [])
            if updates := [
                rest[1] for use, place, rest in uses if use["kind"] == "dynamic-update-slice" and not place
            ]:
                moved += bytes_in(body[updates[0]]["shape"]) - whole
            elif all(use["kind"] in ("slice", "dynamic-slice", "gather") for use, *_ in uses):
                moved += min(whole, sum(bytes_in(use["shape"]) for use, *_ in uses))
            else:
                moved += whole
        return moved

    def cost(self, name: str | None = None) -> Counter:
        """A loop of unknown length counts as one turn and one wait for the host, and a branch as its dearest."""
        body, total = self.bodies[name or self.entry], Counter()
        for operation in (operation for operation in body.values() if operation["kind"] not in NO_KERNEL):
            called = [label for label in re.findall(r"%([\w.-]+)", operation["rest"]) if label in self.bodies]
            if operation["kind"] == "while":
                static_length = re.search(r'"known_trip_count":\{"n":"(\d+)', operation["rest"])
                turn = self.cost(re.search(r"body=%([\w.-]+)", operation["rest"])[1])
                total.update(
                    {
                        what: count * int(static_length[1] if static_length else 1)
                        for what, count in turn.items()
                    }
                )
                total["waits"] += static_length is None
            elif operation["kind"] in ("conditional", "call"):
                total.update(max(map(self.cost, called), key=lambda label: label["bytes"]))
                total["waits"] += operation["kind"] == "conditional"
            elif operation["kind"] == "fusion":
                total.update(launches=1, bytes=self._fused_bytes(called[0], operation["shape"]))
            else:
                shapes = [body[label]["shape"] for label in re.findall(r"%([\w.-]+)", operation["operands"])]
                total.update(launches=1, bytes=sum(map(bytes_in, [operation["shape"], *shapes])))
        return total


def device_of(kind: str) -> Any:
    from jax.experimental import topologies

    if kind == "tpu":
        return topologies.get_topology_desc("v5e:2x2", "tpu").devices[0]
    card, major, numbers = CARDS[kind]
    facts = " ".join(f"{name}: {value}" for name, value in numbers.items())
    config = (
        f'gpu_device_info {{ {facts} cuda_compute_capability {{ major: {major} }} }} platform_name: "CUDA"'
    )
    config += f' device_description_str: "{card}"'
    return topologies.get_topology_desc(kind, "cuda", target_config=config, topology="1x1x1").devices[0]


def programs(
    model: Any, series: int, days: int, columns: int, steps: int, peg: bool = False
) -> dict[str, tuple[Any, ...]]:
    """Each with its arguments: a whole fit of four chains of 250 draws, and the engine's programs for a window."""
    import jax
    import numpy as np

    import svjax
    from svjax.engine import batch as arrays
    from svjax.engine.placement import Placement
    from svjax.engine.samplers import choose_sampler
    from svjax.models.preparation import prepare_data
    from svjax.models.starts import starting_points
    from svjax_kernels.adaptation import programs as batches
    from svjax_kernels.adaptation.warm_up import WINDOW, plain_status

    generator, double = np.random.default_rng(0), jax.enable_x64.value
    y = generator.normal(size=(days, columns)) + generator.normal(size=(days, 1))
    if peg:
        y[:, 1] = y[:, 0] + 0.02 * y[:, 1]
    with svjax.runtime.precision.float64():
        data = prepare_data(
            model,
            y if model.inputs.is_panel else np.exp(y[:, 0]) if model.inputs.kind == "variance" else y[:, 0],
        )
        model = model.settled(data)
        sampler = choose_sampler(model, data, None, True)
        problem = model.target(data, days), starting_points(model, data)
    placement, warm_up = Placement((), double, None, True), sampler.warm_up(model, data, 300)
    words, (targets, starts) = (
        np.zeros((series, 2), np.uint32),
        placement.lowered(arrays.stacked([problem] * series)),
    )
    variant, four = (
        warm_up.variant(jax.device_get(plain_status(steps=steps)), True),
        np.arange(4, dtype=np.int32),
    )
    found = {"search": (batches.Search(warm_up, True), words, targets, starts)}
    tunings = jax.eval_shape(*found["search"])
    states = jax.eval_shape(batches.Start(warm_up, True), words, tunings, four)
    of_series = {
        "live": np.ones(series, bool),
        "retuned": np.ones(series, bool),
        "iteration": np.zeros(series, np.int32),
    }
    window = {"draws": np.int32(WINDOW), "observed": np.ones(WINDOW, bool), "warming": np.False_}
    lanes = {"number": four, "live": four >= 0}
    found["advance"] = (
        batches.Advance(warm_up, True, variant, True),
        words,
        tunings,
        states,
        of_series,
        lanes,
        window,
    )
    trails, rows = jax.eval_shape(*found["advance"]).daily, np.arange(WINDOW, dtype=np.int32)
    found["observe"] = (
        batches.Observe(warm_up, True, variant),
        words,
        tunings,
        trails,
        of_series["iteration"],
        four,
        rows,
    )
    if not model.inputs.is_panel:
        keys = jax.random.split(jax.random.key(0), series)
        found["fit"] = (
            jax.vmap(svjax.pure.sampler(model, draws=250)),
            keys,
            placement.lowered(np.zeros((series, days))),
        )
    return found


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("device", choices=[*CARDS, "tpu"])
    parser.add_argument("model", help="a Python expression")
    parser.add_argument(
        "--programs", nargs="+", choices=["fit", "search", "advance", "observe"], default=["fit"]
    )
    for name, usual in {"series": 256, "days": 1000, "columns": 8, "steps": 3}.items():
        parser.add_argument(f"--{name}", type=int, default=usual)
    parser.add_argument("--peg", action="store_true", help="peg a panel's second series to its first")
    options = parser.parse_args()
    os.environ.update(SETTINGS)
    os.environ["PATH"] += os.pathsep + str(PLUGINS / "gpu/nvidia/cu13/bin")
    backend = "tpu" if options.device == "tpu" else "gpu"
    sys.path.append(str(PLUGINS / backend))

    import jax

    import svjax
    from svjax.runtime.precision import settings

    there, costs = (
        jax.sharding.NamedSharding(jax.sharding.Mesh([device_of(options.device)], "x"), jax.P()),
        {},
    )
    with settings(backend == "gpu", True), mock.patch("jax.default_backend", return_value=backend):
        model = eval(options.model, {"svjax": svjax})
        found = programs(model, options.series, options.days, options.columns, options.steps, options.peg)
        for name in options.programs:
            function, *arguments = found[name]
            shapes = jax.tree.map(
                lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=there), arguments
            )
            compiled = jax.jit(function).lower(*shapes).compile()
            counts = Program(compiled.as_text()).cost() if backend == "gpu" else {}
            costs[name] = {**counts, "memory": compiled.memory_analysis().temp_size_in_bytes}
    print(json.dumps(costs))


if __name__ == "__main__":
    main()
