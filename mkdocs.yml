site_name: qqgp-torch
site_description: Gaussian process emulators for quantitative and qualitative inputs
use_directory_urls: false # so that the built site also opens from a folder
exclude_docs: "*.py"

theme:
  name: material
  font: false # fetches nothing
  features: [content.code.copy, navigation.footer, navigation.sections]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
    - media: "(prefers-color-scheme: dark)"
      scheme: slate

markdown_extensions:
  - tables
  - toc: { permalink: true }
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            inherited_members: true
            members_order: source
            docstring_section_style: list
            extensions: [docs/example_sections.py]
            docstring_options:
              warnings: false # one entry may describe several arguments
              returns_multiple_items: false
              returns_named_value: false

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Getting started: index.md
  - Guides:
      - A whole study: tutorial.md
      - Reading tables: tables.md
      - Declaring the inputs: spaces.md
      - Planning runs: designs.md
      - Choosing a model: default.md
      - Pass or fail, counts and censored values: likelihoods.md
      - Trusting a model: trust.md
      - Explaining a model: analysis.md
      - Choosing the next runs: campaigns.md
      - Propagation and calibration: uncertainty.md
      - Gradients and export: export.md
      - Curves: curves.md
      - Graphics cards: gpu.md
      - Clusters: cluster.md
      - Troubleshooting: troubleshooting.md
  - Methods:
      - Kernels and estimates: models.md
      - Large tables: large-data.md
      - Local methods: local-methods.md
      - Models of curves: curve-models.md
      - Bayesian inference: bayesian.md
      - In GPyTorch and Pyro: gpytorch.md
      - Glossary: glossary.md
  - Reference:
      - Python overview: api.md
      - Emulators and spaces: reference/emulators.md
      - Solvers and inference: reference/options.md
      - Analysis: reference/analysis.md
      - Designs and simulators: reference/designs.md
      - Kernels and other parts: reference/parts.md
      - Command line: cli.md
      - Simulators: simulators.md
      - Model file: file-format.md
  - Evidence:
      - Performance: performance.md
      - Running the benchmarks: benchmarks.md
      - The papers' results beside ours: papers/results.md
      - Xiao and others: papers/xiao.md
      - Qian, Wu and Wu: papers/qian.md
      - Huang and others: papers/huang.md
      - Shahrokhian, Hwang and Lin: papers/shahrokhian.md
      - The thesis on curves: papers/thesis.md
  - Architecture: architecture.md
