"""The programs that run chains. A batch has a row for each series, and its states a column for each chain."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from svjax_kernels.adaptation.warm_up import WINDOW, Tuning, Variant, WarmUp, Window
from svjax_kernels.mcmc.chain import FOR_TUNING, Chunk, advance, daily_quantities
from svjax_kernels.mcmc.targets import Target
from svjax_kernels.platforms import S, T, batched, prefers_associative, select
from svjax_kernels.pytrees import Params
from svjax_kernels.random import key_from_words

# The programs that run a batch of series. Arguments have a row for each series, and states a column for each chain.

_SEARCH, _START, _DRAWS = range(3)
_OBSERVED_AT_ONCE = 5


def _stream(words: Array, purpose: int, number: Array | int = 0) -> Array:
    return jax.random.fold_in(jax.random.fold_in(key_from_words(words), purpose), number)


@dataclass(frozen=True)
class _Program:
    warm_up: WarmUp
    vmapped: bool

    def _each(self, function: Callable[..., T], *args: object) -> T:
        return batched(function, *args, vmapped=self.vmapped)


@dataclass(frozen=True)
class Search(_Program):
    def __call__(self, words: Array, targets: Target, starts: Params) -> Tuning:
        def one(words: Array, target: Target, starts: Params) -> Tuning:
            return self.warm_up.init(_stream(words, _SEARCH), target, starts)

        return self._each(one, words, targets, starts)


@dataclass(frozen=True)
class Start(_Program):
    """Chains with the same number among `origins` start from the same point."""

    def __call__(self, words: Array, tunings: Tuning, origins: Array) -> Any:
        def one(words: Array, tuning: Tuning) -> Any:
            return self._each(
                lambda origin: self.warm_up.start_chain(_stream(words, _START, origin), tuning, origin),
                origins,
            )

        return self._each(one, words, tunings)


@dataclass(frozen=True)
class Advance(_Program):
    """Up to a window of draws. A series or a chain that is not live takes none, and on a CPU costs nothing."""

    variant: Variant
    observing: bool

    def __call__(
        self,
        words: Array,
        tunings: Tuning,
        states: S,
        series: dict[str, Array],
        chains: dict[str, Array],
        window: dict[str, Array],
    ) -> Chunk:
        def one(words: Array, tuning: Tuning, states: S, of_series: dict[str, Array]) -> Chunk:
            kernel = self.warm_up.kernel(tuning, self.variant)

            def chain(state: S, lane: dict[str, Array]) -> Chunk:
                state = select(of_series["retuned"], self.warm_up.carry_over(tuning, state), state)
                draws = (
                    window["draws"] if self.vmapped else window["draws"] * of_series["live"] * lane["live"]
                )
                key = _stream(words, _DRAWS, lane["number"])
                observed = window["observed"] if self.observing else None
                chunk = advance(kernel, key, state, of_series["iteration"], draws, WINDOW, observed)
                return chunk._replace(
                    state=select(window["warming"], self.warm_up.restart_if_stuck(chunk, draws), chunk.state)
                )

            return self._each(chain, states, chains)

        return self._each(one, words, tunings, states, series)


@dataclass(frozen=True)
class Observe(_Program):
    """On an accelerator: the daily quantities of some `rows` of a window, from the states that `Advance` kept."""

    variant: Variant

    def __call__(
        self, words: Array, tunings: Tuning, trails: S, firsts: Array, chains: Array, rows: Array
    ) -> Any:
        def at(row: Array) -> dict[str, Array]:
            def one(words: Array, tuning: Tuning, states: S, first: Array) -> dict[str, Array]:
                kernel = self.warm_up.kernel(tuning, self.variant)
                return jax.vmap(
                    lambda chain, state: daily_quantities(
                        kernel, _stream(words, _DRAWS, chain), first + row, state
                    )
                )(chains, states)

            return jax.vmap(one)(words, tunings, jax.tree.map(lambda leaf: leaf[:, :, row], trails), firsts)

        return jax.tree.map(
            lambda leaf: jnp.moveaxis(leaf, 0, 2), lax.map(at, rows, batch_size=_OBSERVED_AT_ONCE)
        )


@dataclass(frozen=True)
class Adapt(_Program):
    """`chunks` are the blocks of chains that hold the adaptation chains."""

    def __call__(
        self, tunings: Tuning, chunks: list[Chunk], draws: Array, number: Array, windows: Array
    ) -> Tuning:
        adaptation_chains = jax.tree.map(
            lambda *parts: jnp.concatenate(parts, axis=1)[:, : self.warm_up.adaptation_chains], *chunks
        )

        def one(tuning: Tuning, chunk: Chunk) -> Tuning:
            return self.warm_up.update(
                tuning, Window(chunk.params, chunk.stats, chunk.state, draws, number, windows)
            )

        return self._each(one, tunings, adaptation_chains)


@dataclass(frozen=True)
class RaiseTargetAcceptance(_Program):
    def __call__(self, tunings: Tuning) -> Tuning:
        return lax.map(self.warm_up.with_higher_acceptance, tunings)


# A whole fit as one function of a key and a target.


def sample_posterior(
    warm_up: WarmUp,
    key: Array,
    target: Target,
    starts: Params,
    chains: int,
    warmup: int,
    draws: int,
    superchains: int | None = None,
) -> tuple[Params, dict[str, Array]]:
    """Parameters and statistics as (chain, draw). The warm-up and the draws share one loop, so it compiles once."""
    warm_up, variant = warm_up.in_one_program(target, prefers_associative())
    search_key, start_key, draw_key = jax.random.split(key, 3)
    numbers = jnp.arange(max(chains, warm_up.adaptation_chains))
    tuning = warm_up.with_settings(warm_up.init(search_key, target, starts))
    origins = numbers % superchains if superchains else numbers
    states = batched(lambda origin: warm_up.start(jax.random.fold_in(start_key, origin), tuning), origins)
    windows = -(-warmup // WINDOW)
    later = -(-draws // WINDOW)
    counts = [(warmup + number) // windows for number in range(windows)]
    counts += [min(WINDOW, draws - WINDOW * number) for number in range(later)]

    def run_window(
        carry: tuple[Tuning, S], row: tuple[Array, Array]
    ) -> tuple[tuple[Tuning, S], tuple[Params, dict[str, Array]]]:
        tuning, states = carry
        number, count = row
        kernel = warm_up.kernel(tuning, variant)

        def chain(chain_number: Array, state: S) -> Chunk:
            taken = WINDOW if set(counts) == {WINDOW} else count
            return advance(
                kernel,
                jax.random.fold_in(draw_key, chain_number),
                state,
                number * WINDOW,
                taken,
                WINDOW,
                None,
            )

        chunk = batched(chain, numbers, states)
        adaptation_chains = jax.tree.map(lambda leaf: leaf[: warm_up.adaptation_chains], chunk)
        window = Window(
            adaptation_chains.params,
            adaptation_chains.stats,
            adaptation_chains.state,
            count,
            number,
            jnp.array(windows),
        )
        updated = warm_up.update(tuning, window)
        moved = jax.vmap(
            lambda one_chain: warm_up.carry_over(updated, warm_up.restart_if_stuck(one_chain, count))
        )(chunk)
        return select(number < windows, (updated, moved), (tuning, chunk.state)), (chunk.params, chunk.stats)

    def kept(rows: Array) -> Array:
        by_chain = jnp.swapaxes(rows[windows:, :chains], 0, 1)
        return by_chain.reshape(chains, later * WINDOW, *rows.shape[3:])[:, :draws]

    params, stats = lax.scan(run_window, (tuning, states), (jnp.arange(len(counts)), jnp.array(counts)))[1]
    stats = {name: values for name, values in stats.items() if name not in FOR_TUNING}
    params, stats = jax.tree.map(kept, (params, stats))
    # A traced function cannot raise, so a series that no start could be found for gives NaN.
    return jax.tree.map(lambda leaf: jnp.where(tuning.status.is_usable, leaf, jnp.nan), params), stats
