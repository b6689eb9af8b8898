site_name: qqgp-torch
site_description: Gaussian process emulators for quantitative and qualitative inputs
use_directory_urls: false # so that the built site also opens from a folder
exclude_docs: |
  *.py
  __pycache__
hooks: [docs/generated_reference.py]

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
  - Making a study:
      - Planning the runs: planning.md
      - Reading and writing tables: tables.md
      - Fitting a model: fitting.md
      - Kinds of result: responses.md
      - Curves: curves.md
      - Trusting a model: trust.md
      - Asking questions of a model: analysis.md
      - Running a campaign: campaigns.md
      - Sharing a model: sharing.md
      - Large tables: large-data.md
      - Troubleshooting: troubleshooting.md
  - Research and development:
      - The papers' models: models.md
      - Your own models: extending.md
      - Benchmarks: benchmarks.md
      - The model file: file-format.md
      - Architecture: architecture.md
  - Reference:
      - Emulators and spaces: reference/emulators.md
      - Solvers and inference: reference/options.md
      - Analysis: reference/analysis.md
      - Designs and simulators: reference/designs.md
      - Kernels and other parts: reference/parts.md
      - The command line: reference/commands.md
  - The papers:
      - Their results beside ours: papers/results.md
      - Xiao and others: papers/xiao.md
      - Qian, Wu and Wu: papers/qian.md
      - Huang and others: papers/huang.md
      - Shahrokhian, Hwang and Lin: papers/shahrokhian.md
      - The thesis on curves: papers/thesis.md
