"""Running chains: batches, devices, hosts and checkpoints. It knows no model.

A model's process fixes the structure of a compiled program. The data, the priors and the tuning are its arguments, so
new values compile nothing. Series are padded to one of eight lengths in each doubling, so that most new lengths
compile nothing either.

A batch of series goes through these programs, which `svjax.pure.sampler` joins into one:

- `Search` finds each series' modes and its transport map.
- `Start` draws each chain's first state.
- `Advance` takes 25 draws. In between, the engine regroups the series, shows progress and writes a checkpoint.
- `Adapt` tunes each series' sampler from its first four chains. BlackJAX's own warm-up tunes a step size for each
  chain. Ours picks a whole number of steps for all, so that many chains and series can share a loop of fixed length.
- `Observe`, on an accelerator, turns the kept states into paths.

Series that need the same program and the same number of steps go on together. A thread for each core or device takes
one batch after another, and a lone series shares its chains among them. Hosts exchange only results, so no compiled
program waits for another host.
"""
