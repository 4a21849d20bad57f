"""Causal filters, which are lower-triangular Toeplitz matrices, applied by FFT."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from svjax_kernels.elementary import log


def _transform(x: Array) -> Array:
    return jnp.fft.rfft(x, 2 * len(x))


class CausalFilter(NamedTuple):
    weights: Array
    response: Array

    def apply(self, x: Array) -> Array:
        return jnp.fft.irfft(self.response * _transform(x))[: len(x)]

    def apply_transpose(self, x: Array) -> Array:
        return jnp.fft.irfft(jnp.conj(self.response) * _transform(x))[: len(x)]

    def power(self) -> Array:
        return self.response.real**2 + self.response.imag**2


def causal_filter(weights: Array) -> CausalFilter:
    return CausalFilter(weights, _transform(weights))


def inverse_root(spectrum: Array) -> CausalFilter:
    """The causal filter whose power is 1/spectrum, by Kolmogorov's factorisation."""
    days = len(spectrum) - 1
    cepstrum = jnp.fft.irfft(-log(spectrum))[:days] * jnp.where(jnp.arange(days) == 0, 0.5, 1)
    return causal_filter(jnp.fft.irfft(jnp.exp(_transform(cepstrum)))[:days])
