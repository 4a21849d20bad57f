"""The pure JAX beneath svjax: arrays and keys in, arrays out. It is internal. These rules keep it fast.

On a CPU, a sampler is one native function. XLA normally runs each small operation as a task of its own, and a
draw has hundreds of them. `svjax.runtime.programs` has it compile all of `Advance` as one function instead, provided
that it uses only the operations listed there. An FFT, a sort or a LAPACK call prevents that. This rests on XLA's
inner workings, so `pyproject.toml` bounds JAX by the last version that was tested: run the tests on a newer one, and
then raise the bound. A panel's search does the same for its gradients alone, through `platforms.native_part`.

Keep a scan's body tiny. Outside a native function, XLA runs a scan as a plain loop only while its body is a few
operations. Build on the recurrences in `linalg`, and do all other arithmetic on whole arrays outside them.
`tridiagonal.transport` breaks this rule, so it is used only under `platforms.natively`.

Watch what XLA fuses. It copies cheap arithmetic into every loop that reads it. It also fuses a pad, a slice's
derivative or a reshape into a loop, which then cannot be vectorised and runs several times slower.
`platforms.stored`, `apart`, `split_rows` and `pad` prevent these. Inside a native function a product of thin matrices
is not vectorised either, so use `small.combined_rows`.

On an accelerator, each step of a scan is a launch. Give a new recursion a second form through
`platforms.by_platform`, which works on blocks of days side by side. `recurrences.composed_scan` does that for steps
that compose, and suits a TPU's layout too. Loop through `platforms.repeat`, and batch through `platforms.batched`.

The smaller rules are these.

- Return log densities day by day and not as a sum, which would lose its digits in float32.
- Code that chains run must use no module-level NumPy array of floats, since JAX remembers the precision in which it
  first met one.
- Use `svjax_kernels.random` and `elementary.log`. On a CPU, JAX's own normal draws and float64 logarithm cost several
  times as much.
- Enter `svjax.runtime.precision.float64()` at every entry point and in every worker thread. Never change JAX's global
  settings.
- Import BlackJAX and Optax inside the functions that are traced, so that a stored program runs without importing
  them.
- Run a program through `svjax.runtime.programs.Runner`, which stores it on disk. One that holds a lambda or a user's
  code is not stored.
- Each place that takes a gradient is compiled again, so add none without need.
- After another move has changed a chain's position, rebuild its state with `TransportHMC.state_at`. The first kick
  must use the same force as the others.
"""

__all__: list[str] = []
