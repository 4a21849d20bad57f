site_name: svjax
site_description: Exact, fast Bayesian volatility models on JAX
site_dir: build/site
strict: true
theme:
  name: readthedocs
  highlightjs: false # it would be fetched from another host
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - index.md
  - Start:
      - tutorial.md
      - choosing.md
      - fitting.md
      - files.md
      - migrating.md
  - Risk:
      - value-at-risk.md
      - backtesting.md
      - portfolios.md
      - realised-variance.md
      - options.md
  - Models:
      - models.md
      - garch.md
      - var.md
      - statespace.md
      - custom.md
      - workflow.md
      - comparing-models.md
  - Sampling:
      - scale.md
      - samplers.md
      - extending.md
      - method.md
      - performance.md
      - papers.md
  - Reference:
      - api.md
      - glossary.md
      - limits.md
      - storage.md
      - changes.md
      - architecture.md
