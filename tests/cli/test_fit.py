import subprocess
import sys

import pytest

import svjax
from svjax.cli import main
from svjax.priors import Gamma, Squared


@pytest.fixture
def file(returns, tmp_path):
    returns.rename("return").to_csv(tmp_path / "returns.csv")
    return str(tmp_path / "returns.csv")


def test_fit_prints_saves_and_plots(file, tmp_path, capsys):
    outputs = ["--save", str(tmp_path / "fit.nc"), "--plot", str(tmp_path / "plot.svg")]
    model = ["--priors", "omori", "--fix", "phi=0.9", "--prior", "sigma=Squared(Gamma(1, rate=2))"]
    assert main(["fit", file, *model, "--chains", "2", "--draws", "50", "--seed", "3", *outputs]) == 0
    fit, printed = svjax.load(tmp_path / "fit.nc"), capsys.readouterr()
    assert fit.model == svjax.SV(priors="omori", fixed={"phi": 0.9}).with_priors(sigma=Squared(Gamma(1, 2)))
    assert fit.seed == 3 and {name: v.shape for name, v in fit.draws.items()} == {
        "mu": (2, 50),
        "sigma": (2, 50),
    }
    assert repr(fit) in printed.out and "svjax: warning: " in printed.err
    assert "<svg" in (tmp_path / "plot.svg").read_text()


@pytest.mark.usefixtures("no_compiling")
@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--errors", "cauchy"], "'ged'"),
        (["--fix", "phi"], "phi=0.98"),
        (["--prior", "phi=print(1)"], "unknown prior"),
        (["--save", "no/such/folder/fit.nc"], "folder does not exist"),
        (["--plot", "plot.docx"], "'png'"),
        (["--column", "close"], "'return'"),
    ],
)
def test_bad_input_gets_one_line_and_status_2(file, flags, message, capsys):
    assert main(["fit", file, *flags]) == 2
    error = capsys.readouterr().err
    assert message in error and error.count("\n") == 1


def test_the_data_file_is_never_overwritten(file, capsys):
    assert main(["fit", file, "--save", file]) == 2
    assert "different files" in capsys.readouterr().err


def run_python(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout


def test_help_does_not_import_jax():
    code = "import sys, svjax.cli\ntry: svjax.cli.main(['fit', '--help'])\n"
    code += "except SystemExit: print('jax' in sys.modules)"
    assert run_python(code).endswith("False\n")


@pytest.mark.slow
def test_svjax_leaves_jax_settings_alone():
    code = """
import os, jax
before, environment = dict(jax.config.values), dict(os.environ)
import svjax
model, fit = svjax.SV(), svjax.fit
print(dict(jax.config.values) == before)
jax.config.update("jax_num_cpu_devices", 3)  # fails if the backend has started
jax.config.update("jax_numpy_rank_promotion", "raise")
before = dict(jax.config.values)
draws = fit(model, svjax.example_returns()[:50], warmup=10, draws=10).draws["phi"]
print(dict(jax.config.values) == before, jax.numpy.ones(1).dtype, draws.dtype, jax.device_count())
print(os.environ.get("XLA_FLAGS") == environment.get("XLA_FLAGS"))
"""
    assert run_python(code).split() == ["True", "True", "float32", "float64", "3", "True"]
