site_name: neurt_jax
strict: true
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__/
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
  - tables
  - pymdownx.superfences
  - pymdownx.arithmatex:
      generic: true
extra_css: [manual.css]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            show_root_heading: true
            show_source: false
            show_symbol_type_heading: false
            members_order: source
nav:
  - Getting started: [Overview: index.md, getting-started.md]
  - How to: [side-information.md, controls.md, families.md, effects.md, recipes.md, research.md, scaling.md]
  - The method: [choosing.md, method.md, equations.md]
  - Reference:
      - tables.md
      - checks.md
      - reading.md
      - layouts.md
      - api.md
      - reference/discover.md
      - reference/core.md
      - reference/steps.md
      - reference/studies.md
      - reference/plots.md
      - model-format.md
      - contributing.md
  - Benchmarks: [benchmarks.md, paper.md]
