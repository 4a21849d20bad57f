"""A whole fit as one function of a key and a target."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from svjax_kernels.platforms import batched, prefers_associative, select
from svjax_kernels.pytrees import Params
from svjax_kernels.samplers.chain import FOR_TUNING, advance
from svjax_kernels.warmup.base import WINDOW, Tuning, WarmUp, Window


def sample(
    warm_up: WarmUp, key: Array, target: Any, starts: Params, chains: int, warmup: int, draws: int
) -> tuple[Params, dict[str, Array]]:
    """Parameters and statistics as (chain, draw). The warm-up and the draws share one loop, so it compiles once."""
    warm_up, variant = warm_up.in_one_program(target, prefers_associative())
    search_key, start_key, draw_key = jax.random.split(key, 3)
    numbers = jnp.arange(max(chains, warm_up.pilots))
    tuning = warm_up.init(search_key, target, starts)
    states = batched(lambda number: warm_up.start(jax.random.fold_in(start_key, number), tuning), numbers)
    windows = -(-warmup // WINDOW)
    later = -(-draws // WINDOW)
    counts = [(warmup + number) // windows for number in range(windows)]
    counts += [min(WINDOW, draws - WINDOW * number) for number in range(later)]

    def run_window(carry: tuple[Tuning, Any], row: tuple[Array, Array]) -> tuple[tuple[Tuning, Any], Any]:
        tuning, states = carry
        number, count = row
        kernel = warm_up.kernel(tuning, variant)

        def chain(own: Array, state: Any) -> Any:
            taken = WINDOW if set(counts) == {WINDOW} else count
            return advance(
                kernel, jax.random.fold_in(draw_key, own), state, number * WINDOW, taken, WINDOW, None
            )

        chunk = batched(chain, numbers, states)
        pilots = jax.tree.map(lambda leaf: leaf[: warm_up.pilots], chunk)
        window = Window(pilots.params, pilots.stats, pilots.state, count, number, jnp.array(windows))
        updated = warm_up.update(tuning, window)
        moved = jax.vmap(lambda own: warm_up.carry_over(updated, warm_up.rescued(own, count)))(chunk)
        return select(number < windows, (updated, moved), (tuning, chunk.state)), (chunk.params, chunk.stats)

    def kept(rows: Array) -> Array:
        by_chain = jnp.swapaxes(rows[windows:, :chains], 0, 1)
        return by_chain.reshape(chains, later * WINDOW, *rows.shape[3:])[:, :draws]

    params, stats = lax.scan(run_window, (tuning, states), (jnp.arange(len(counts)), jnp.array(counts)))[1]
    stats = {name: values for name, values in stats.items() if name not in FOR_TUNING}
    params, stats = jax.tree.map(kept, (params, stats))
    # A traced function cannot raise, so a series that no start could be found for gives NaN.
    return jax.tree.map(lambda leaf: jnp.where(tuning.status.is_usable, leaf, jnp.nan), params), stats
