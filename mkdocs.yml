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
markdown_extensions: [tables, pymdownx.superfences]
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
  - Home: index.md
  - Using it: [recipes.md, choosing.md, side-information.md, controls.md, families.md, research.md, tables.md, reading.md, layouts.md, effects.md, checks.md, scaling.md]
  - How it works: [method.md, paper.md, benchmarks.md, model-format.md]
  - Reference:
      - api.md
      - reference/discover.md
      - reference/core.md
      - reference/steps.md
      - reference/studies.md
      - reference/plots.md
  - contributing.md
