"""Causal filters, which are lower-triangular Toeplitz matrices, applied by FFT."""

from functools import reduce

import jax.numpy as jnp
from jax import Array, lax

from svjax_kernels.elementary import log
from svjax_kernels.linalg.recurrences import lag
from svjax_kernels.pytrees import pytree, static

_BLOCKS = 4


def _rows(x: Array, width: int) -> Array:
    return jnp.pad(x, (0, -len(x) % width)).reshape(-1, width)


@pytree
class CausalFilter:
    """Works on the days in blocks, since a batch of short FFTs is three times as fast as one long one."""

    responses: Array  # of each block of the weights
    block: int = static()

    def apply(self, x: Array) -> Array:
        size = 2 * self.responses.shape[1] - 2
        spectra = jnp.fft.rfft(_rows(x, self.block), size)
        delayed = (
            lax.pad(spectra * own, jnp.zeros((), own.dtype), [(k, -k, 0), (0, 0, 0)])
            for k, own in enumerate(self.responses)
        )
        pieces = jnp.fft.irfft(reduce(jnp.add, delayed))
        spill = jnp.pad(lag(pieces[:, self.block :]), [(0, 0), (0, 2 * self.block - size)])
        return (pieces[:, : self.block] + spill).ravel()[: len(x)]

    def apply_transpose(self, x: Array) -> Array:
        return self.apply(x[::-1])[::-1]


def causal_filter(weights: Array, days: int) -> CausalFilter:
    """For series of `days` days. A length with a large prime factor would make the FFT several times slower."""
    from scipy.fft import next_fast_len

    weights = weights[:days]
    block = next_fast_len(-(-days // _BLOCKS), real=True)
    if 3 * len(weights) <= days:
        half = next_fast_len(2 * len(weights), real=True)
        return CausalFilter(jnp.fft.rfft(weights, 2 * half)[None], 2 * half - len(weights))
    return CausalFilter(jnp.fft.rfft(_rows(weights, block), 2 * block), block)


def inverse_root_weights(spectrum: Array) -> Array:
    """Of the causal filter whose power is 1/spectrum over [0, π], by Kolmogorov's factorisation."""
    lags = len(spectrum) - 1
    cepstrum = jnp.fft.irfft(-log(spectrum))[:lags] * jnp.where(jnp.arange(lags) == 0, 0.5, 1)
    return jnp.fft.irfft(jnp.exp(jnp.fft.rfft(cepstrum, 2 * lags)))[:lags]
