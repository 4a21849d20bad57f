site_name: svjax
site_description: Exact, fast Bayesian volatility models on JAX
site_dir: build/site
strict: true
theme:
  name: readthedocs
  highlightjs: false # it would be fetched from another host
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [., kernels]
          options:
            preload_modules: [svjax_kernels]
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            show_if_no_docstring: true
            members: false
            inherited_members: true
            merge_init_into_class: true
            docstring_section_style: list
            docstring_options: {warnings: false}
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
      - kernels.md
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
