"""The pure JAX beneath svjax: arrays and keys in, arrays out. Internal; see docs/architecture.md."""

__all__: list[str] = []
