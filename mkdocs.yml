site_name: torchsa
site_description: Stochastic approximation for PyTorch
use_directory_urls: false # So that the site opens from disk.
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
hooks: [docs/home_page.py]
exclude_docs: |
  *.py
  __pycache__/
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            docstring_section_style: list
            docstring_options: { warn_missing_types: false, warn_unknown_params: false }
nav:
  - Home: index.md
  - Start:
      - tutorial.md
      - choosing.md
  - Guides:
      - objectives.md
      - optimize.md
      - derivatives.md
      - minimize.md
      - plans.md
      - select.md
      - calibrate.md
      - root-finding.md
      - risk.md
      - loops.md
      - optimizers.md
      - forward-only.md
      - reinforcement-learning.md
      - partition.md
      - frameworks.md
      - checkpoints.md
      - logs.md
      - monitoring.md
  - Methods:
      - auto.md
      - estimators.md
      - guards.md
      - confidence.md
  - Reference:
      - reference.md
      - glossary.md
      - limits.md
      - benchmarks.md
      - architecture.md
