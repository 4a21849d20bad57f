"""The accelerator path, as far as a CPU can show it: its programs lower, and its draws are right."""

import json
import re
from concurrent.futures import Future
from dataclasses import replace
from unittest.mock import Mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import svjax
from svjax import statespace as ss
from svjax.api.plan import Plan, RunOptions
from svjax.cli import main, selftest
from svjax.cli.known_answers import CHECKS
from svjax.diagnostics import ess_bulk
from svjax.engine.chains import Chains
from svjax.engine.checkpoint import open_checkpoint
from svjax.engine.placement import Placement
from svjax.models.preparation import prepare_data
from svjax.models.starts import starting_points
from svjax.runtime import devices, programs
from svjax.runtime.precision import float64
from svjax_kernels import random
from svjax_kernels.adaptation.gradient import TransportWarmUp
from svjax_kernels.linalg import recurrences
from svjax_kernels.mcmc.targets import Position
from svjax_kernels.mcmc.transport import identity_metric
from svjax_kernels.platforms import associative
from svjax_kernels.pytrees import in_float32
from tests.joint import check_sv_kernel, mapped_step, small_model, transport_kernel
from tests.real_data import reference_case
from tests.scale.common import SHORT, assert_same, quietly

slow = pytest.mark.slow


@slow
def test_a_fit_in_the_associative_form_gives_the_same_draws(returns, monkeypatch):
    model = svjax.SV(leverage=True)
    usual, is_associative = (
        quietly(svjax.fit, model, returns[:60], **SHORT),
        replace(Placement.found(), is_associative=True),
    )
    monkeypatch.setattr(Placement, "found", lambda *_: is_associative)
    monkeypatch.setattr(
        "svjax_kernels.adaptation.gradient._for_kicks", lambda mapped: mapped
    )  # in float64, as on a CPU
    assert_same(usual, quietly(svjax.fit, model, returns[:60], **SHORT), 1e-6)


def lowered(monkeypatch, model, sampler, platform):
    """The text of each program that a fit of 100 days runs on that platform. None of them is compiled."""
    precision, texts = "float32" if platform == "tpu" else "float64", {}
    placement = replace(Placement.found(precision), is_associative=True)

    def export(function, args, *_):
        arguments = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), args)
        traced = jax.jit(function).trace(*arguments)
        if (name := type(function).__name__) not in texts:
            texts[name] = traced.lower(lowering_platforms=(platform,)).as_text()
        ones = jax.tree.map(lambda leaf: np.ones(leaf.shape, leaf.dtype), traced.out_info)
        if name == "Search":
            ones = ones._replace(
                status=ones.status._replace(
                    steps=4 * ones.status.steps, float32_gradient=~ones.status.float32_gradient
                )
            )
        done = Future()
        done.set_result(Mock(return_value=ones, memory_analysis=lambda: None))
        return programs.Program(traced.out_info, lambda: done), False

    def stop(*_):
        raise Found

    with monkeypatch.context() as patch:
        patch.setattr(Placement, "found", lambda *_: placement)
        patch.setattr(programs, "_program_for", export)
        patch.setattr(Chains, "sample", stop)
        with pytest.raises(Found):
            svjax.fit(model, svjax.example_returns()[:100], sampler=sampler, warmup=25)
    assert {"Search", "Start", "Advance", "Adapt"} <= set(texts)
    return "\n".join(texts.values())


class Found(Exception):
    pass


def run_time_loops(text):
    """The loops whose condition is anything but a counter below a constant."""
    count = 0
    for function in text.split("func.func"):
        constants = set(re.findall(r"(%\w+) = stablehlo.constant dense<\d+> : tensor<i\d+>", function))
        for condition in re.findall(r"cond \{(.*?)\} do \{", function, re.DOTALL):
            bounds = re.findall(r"stablehlo.compare +LT, %\w+, (%\w+)", condition)
            count += len(bounds) != 1 or bounds[0] not in constants or "stablehlo.and" in condition
    return count


def test_run_time_loops_are_told_from_fixed_ones():
    def text(function):
        return jax.jit(function).trace(3, 1.0).lower(lowering_platforms=("cuda",)).as_text()

    assert run_time_loops(text(lambda n, x: jax.lax.fori_loop(0, n, lambda _, x: jnp.sin(x), x))) == 1
    assert run_time_loops(text(lambda n, x: jax.lax.fori_loop(0, 3, lambda _, x: jnp.sin(x), x))) == 0


@slow
@pytest.mark.parametrize(
    "model",
    [svjax.GARCH(kind="gjr", errors="t"), svjax.SV(leverage=True, errors="t")],
    ids=str,
)
def test_a_default_fit_has_no_loop_of_run_time_length_on_cuda(monkeypatch, model):
    assert run_time_loops(lowered(monkeypatch, model, None, "cuda")) == 0


def test_nor_has_the_pure_sampler():
    sample = jax.jit(svjax.pure.sampler(svjax.SV(), draws=50))
    traced = sample.trace(jax.random.key(0), np.ones(100, np.float32))
    texts = [traced.lower(lowering_platforms=(platform,)).as_text() for platform in ("cuda", "cpu")]
    assert run_time_loops(texts[0]) == 0 < run_time_loops(texts[1])


def loop_lengths(text):
    """The constant bounds of a program's loops."""
    lengths = set()
    for function in text.split("func.func"):
        constants = dict(re.findall(r"(%\w+) = stablehlo.constant dense<(\d+)> : tensor<i\d+>", function))
        conditions = " ".join(re.findall(r"cond \{(.*?)\} do \{", function, re.DOTALL))
        lengths |= {int(constants[name]) for name in re.findall(r"%\w+", conditions) if name in constants}
    return lengths


def test_loop_lengths_finds_a_scan_and_the_platform_removes_it():
    function, days = jax.jit(recurrences.linear_recurrence), np.ones(100, np.float32)
    texts = [jax.export.export(function, platforms=[p])(days, days).mlir_module() for p in ("cpu", "cuda")]
    assert max(loop_lengths(texts[0])) >= 25 and not loop_lengths(texts[1])


OTHERS = [
    *((svjax.SV(errors="t"), name) for name in ("nuts", "mixture", "multi-move", "single-move")),
    *((svjax.MSGARCH(), name) for name in ("gibbs-hmc", "ar-mh")),
    (svjax.GARCH(), "ar-mh"),
    (ss.LocalLevel(), "nuts"),
    *(
        (svjax.SV(dynamics=name, leverage=True), "transport")
        for name in ("superposition", "switching", "long-memory")
    ),
]


@slow
@pytest.mark.parametrize(
    ("model", "sampler"),
    [(svjax.SV(), "transport"), *(case for case in OTHERS)],
    ids=str,
)
def test_samplers_lower_for_cuda_and_tpu(monkeypatch, model, sampler):
    texts = {platform: lowered(monkeypatch, model, sampler, platform) for platform in ("cuda", "tpu")}
    assert "xf64>" in texts["cuda"] and "f64>" not in texts["tpu"]
    for text in texts.values():
        assert "callback" not in text
        assert sampler != "transport" or (max(loop_lengths(text)) <= 30 and not run_time_loops(text))


@slow
def test_float32_resolves_energy_differences_on_a_long_series():
    model, generator = svjax.SV(), np.random.default_rng(0)
    data = prepare_data(model, model.simulate({"mu": -9.0, "phi": 0.96, "sigma": 0.2}, 50_000).y)
    single = Placement.found("float32")
    with single.context():
        problem = single.lowered((model.target(data, 50_000), starting_points(model, data)))
        mapped = jax.jit(TransportWarmUp(0.85, False, False).init)(jax.random.key(0), *problem).kernel.mapped
    points = single.lowered(
        [Position(generator.normal(size=3), (generator.normal(size=50_000),)) for _ in range(20)]
    )

    @jax.jit
    def energy(mapped, position, momentum):
        return identity_metric(position).kinetic_energy(momentum) - mapped.log_density(position)

    with float64():
        wide = jax.tree.map(lambda leaf: leaf.astype(float), (single.lowered(mapped), points))
        exact = np.array([energy(wide[0], point, point) for point in wide[1]])
    with single.context():
        errors = np.array([energy(single.lowered(mapped), point, point) for point in points], float) - exact
    print(errors.std())
    assert errors.std() < 0.02


@slow
def test_public_functions_set_their_own_matrix_precision():
    def everything(parts, y):
        model = ss.LinearGaussian(**parts, start="stationary")
        return ss.kalman_filter(model, y).log_likelihood, ss.kalman_smoother(model, y).mean

    size = 20  # from which the products are the library's
    parts = {
        "design": np.ones((2, size)),
        "transition": np.eye(size) / 2,
        "observation_cov": np.eye(2),
        "state_cov": np.eye(size),
    }
    target = svjax.pure.target(svjax.SV(), svjax.example_returns()[:500])
    for function, *arguments in (
        (everything, parts, np.ones((9, 2))),
        (jax.grad(target.log_density), np.zeros(503)),
    ):
        products = re.findall(r"stablehlo.dot_general.*", jax.jit(function).lower(*arguments).as_text())
        assert products and all("HIGHEST" in product for product in products)


def test_uniform_draws_avoid_both_ends_and_a_tpu_gets_no_bitcast_of_float64(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(jax.random, "bits", lambda *_: jnp.array([0, 2**32 - 1], jnp.uint32))
        assert ((ends := random.uniform(jax.random.key(0), (2,))) > 0).all() and (ends < 1).all()
    with jax.enable_x64(True):
        traced = jax.jit(lambda key: random.normal(key, (300,))).trace(jax.random.key(0))
        assert not re.search("bitcast_convert.*f64", traced.lower(lowering_platforms=("tpu",)).as_text())


def test_a_device_is_chosen_by_the_jobs_size_and_an_absent_one_is_refused(monkeypatch, basic_fit, returns):
    assert basic_fit.device == "cpu"
    for call in (
        lambda: svjax.fit(svjax.SV(), returns, device="tpu"),
        lambda: basic_fit.forecast(device="tpu"),
    ):
        with pytest.raises(svjax.InputError, match="finds no tpu"):
            call()
    cpu, gpu = jax.devices("cpu")[0], Mock(platform="gpu")
    monkeypatch.setattr(jax, "local_devices", lambda backend=None: [cpu if backend == "cpu" else gpu])
    monkeypatch.setattr(devices, "cores", lambda: 8)
    long = np.tile(returns, 100)
    macro = np.random.default_rng(0).normal(size=(250, 10))

    def chosen(model, y, **options):
        return Plan.checked(model, prepare_data(model, y), RunOptions(**options)).placement.devices[0]

    assert chosen(svjax.SV(), returns) is cpu and chosen(svjax.SV(), returns, chains=4096) is gpu
    assert chosen(svjax.SV(), np.tile(long, 4)) is gpu
    assert chosen(svjax.VAR(), macro) is chosen(svjax.MSGARCH(), long) is cpu
    assert chosen(svjax.SV(), long[:10_000], sampler="single-move") is cpu


@pytest.mark.parametrize("kind", [jax.errors.JaxRuntimeError, ValueError])
def test_a_run_that_is_out_of_memory_goes_on_in_smaller_batches(kind, returns, monkeypatch):
    frame, sample = {shift: np.roll(returns, shift) for shift in range(4)}, Chains.sample
    usual, widths = quietly(svjax.fit_many, svjax.SV(), frame, **SHORT), set()

    def cramped(self, batch, *rest):
        widths.add(batch.width)
        if batch.width > 1:
            raise kind("RESOURCE_EXHAUSTED: out of memory")
        return sample(self, batch, *rest)

    monkeypatch.setattr(Chains, "sample", cramped)
    for name, fit in quietly(svjax.fit_many, svjax.SV(), frame, **SHORT).items():
        assert_same(usual[name], fit, 1e-6)
    assert len(widths) > 1


@slow
def test_a_warm_fit_with_its_arrays_on_a_device_compiles_nothing(returns, monkeypatch, patch_arrays):
    patch_arrays("is_host", lambda _: False)
    events, model = [], svjax.GARCH()
    with associative(True):
        usual = quietly(svjax.fit, model, returns[:60], **SHORT)
        jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: events.append(event))
        other = quietly(svjax.fit, model, returns[:60], **{**SHORT, "seed": 0})
    assert not [event for event in events if "backend_compile" in event]
    monkeypatch.undo()
    on_a_cpu = quietly(svjax.fit, model, returns[:60], sampler="transport")
    assert np.isfinite(other.last_state).all()
    np.testing.assert_allclose(usual.volatility()["mean"], on_a_cpu.volatility()["mean"], rtol=0.1)


@slow
@pytest.mark.parametrize("double", [True, False])
def test_the_accelerators_form_matches_the_reference(double):
    model, y, reference = reference_case("sp500_2014_2018:asv")
    with jax.enable_x64(double), associative(True):
        draws, _ = jax.device_get(svjax.pure.sampler(model, draws=500)(jax.random.key(0), y.to_numpy()))
    for name, values in draws.items():
        assert values.mean() == pytest.approx(reference["mean"][name], abs=0.2 * reference["sd"][name])
        assert values.std() == pytest.approx(reference["sd"][name], rel=0.2)
        assert ess_bulk(values) > 800


@slow
def test_the_accelerators_form_keeps_the_joint_distribution():
    model = small_model(leverage=True)

    def kernel(mapped):
        return replace(transport_kernel(mapped), static_length=4, kick_target=in_float32(mapped))

    with associative(True):
        result = check_sv_kernel(model, mapped_step(model, kernel), sweeps=4, replications=3000)
    assert result.passed, result.table


@slow
def test_the_self_test_passes_here(tmp_path):
    assert main(["selftest", "--device", "cpu", "--json", str(tmp_path / "report.json")]) == 0
    report = json.loads((tmp_path / "report.json").read_text())
    assert len(report["checks"]) == 2 * len(CHECKS) and report["versions"]["jax"] == jax.__version__


def test_one_failure_of_the_self_test_hides_no_other_check(monkeypatch, capsys):
    checks = {"broken": lambda run: 1 / 0, "wrong": lambda run: 2.0, "right": lambda run: 0.5}
    monkeypatch.setattr(selftest, "CHECKS", checks)
    assert main(["selftest", "--precision", "float64"]) == 1
    lines = capsys.readouterr().out.splitlines()
    assert [line.split()[0] for line in lines[1:4]] == ["FAILED", "FAILED", "ok"] and "ZeroDivision" in lines[
        1
    ]


def test_a_run_goes_on_with_the_default_sampler_that_it_began_with(returns, tmp_path):
    model = svjax.MSGARCH(form="haas")
    data = prepare_data(model, returns)
    began = Plan.checked(model, data, RunOptions(batch=8))
    with open_checkpoint(tmp_path / "run", began.asked, began.placement, []) as checkpoint:
        checkpoint.save({}, [])
    fresh, resumed = (
        Plan.checked(model, data, RunOptions(checkpoint=path)) for path in (None, tmp_path / "run")
    )
    assert fresh.sampler.name == "nuts" and resumed.asked == began.asked and began.sampler.name == "transport"
