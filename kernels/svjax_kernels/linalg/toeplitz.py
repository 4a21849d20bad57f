"""Causal filters, which are lower-triangular Toeplitz matrices, applied by FFT."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from scipy.fft import next_fast_len

from svjax_kernels.elementary import log


class CausalFilter(NamedTuple):
    response: Array

    def _times(self, response: Array, x: Array) -> Array:
        return jnp.fft.irfft(response * jnp.fft.rfft(x, 2 * len(response) - 2))[: len(x)]

    def apply(self, x: Array) -> Array:
        return self._times(self.response, x)

    def apply_transpose(self, x: Array) -> Array:
        return self._times(jnp.conj(self.response), x)


def causal_filter(weights: Array, days: int) -> CausalFilter:
    """For series of `days` days. A length with a large prime factor would make the FFT several times slower."""
    return CausalFilter(jnp.fft.rfft(weights, 2 * next_fast_len((days + len(weights) + 1) // 2, real=True)))


def inverse_root_weights(spectrum: Array) -> Array:
    """Of the causal filter whose power is 1/spectrum over [0, π], by Kolmogorov's factorisation."""
    lags = len(spectrum) - 1
    cepstrum = jnp.fft.irfft(-log(spectrum))[:lags] * jnp.where(jnp.arange(lags) == 0, 0.5, 1)
    return jnp.fft.irfft(jnp.exp(jnp.fft.rfft(cepstrum, 2 * lags)))[:lags]
