import jax
import jax.numpy as jnp
import numpy as np
import pytest

import svjax
from svjax.runtime import programs
from svjax.runtime import programs as native

MATRIX = np.random.default_rng(0).random((200, 200))
FUNCTIONS = {
    "product": lambda a: a @ a.T,
    "batched product": lambda a: a.reshape(2, 100, 200) @ a.reshape(2, 200, 100),
    "scatter": lambda a: a.at[(9 * a[0]).astype(int)].add(1),
    "reductions": lambda a: jnp.cumsum(a, 0).max() + jnp.argmax(a, 0),
    "special": lambda a: jax.scipy.special.gammaln(a) + jax.scipy.special.erf(a) + jnp.arctan2(a, a + 1),
    "large": lambda a: jnp.exp(a.ravel()[:, None] * a[0, :100]).sum(1),
}


def is_native(executable):
    return "inlineable" in executable.as_text()


@pytest.mark.parametrize("name", FUNCTIONS)
def test_one_function_gives_the_same_with_unread_and_empty_arguments(name, x64):
    arguments = MATRIX, MATRIX[0], MATRIX[:0]
    program = programs.Runner().compile(
        lambda a, _, e: (FUNCTIONS[name](a), e), *arguments, optimisation="native"
    )
    assert is_native(program)
    np.testing.assert_allclose(program(*arguments)[0], FUNCTIONS[name](jnp.asarray(MATRIX)), rtol=1e-12)


@pytest.mark.parametrize("function", [jnp.sort, jnp.fft.rfft, jnp.linalg.inv])
def test_a_library_call_is_compiled_in_the_usual_way(function, x64):
    program = programs.Runner().compile(lambda a: function(a), MATRIX, optimisation="native")
    assert not is_native(program)
    np.testing.assert_allclose(program(MATRIX), function(MATRIX))


def test_the_default_sampler_is_one_function(monkeypatch):
    is_plain, verdicts = native.is_plain, []
    monkeypatch.setattr(native, "is_plain", lambda jaxpr: verdicts.append(is_plain(jaxpr)) or verdicts[-1])
    monkeypatch.setattr(programs, "_programs", {})
    monkeypatch.setattr(programs, "cache_folder", lambda: None)
    svjax.fit(svjax.SV(), svjax.example_returns()[-1500:])
    assert verdicts and all(verdicts)
