site_name: dask-hhpf
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__
not_in_nav: |
  /deploy
  /benchmarks
validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn
markdown_extensions: [pymdownx.superfences, tables]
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
            merge_init_into_class: true
            separate_signature: true
            members: false
            heading_level: 3

nav:
  - Tutorial: index.md
  - Tasks:
      - models.md
      - fields.md
      - observations.md
      - filters.md
      - iterative.md
      - results.md
      - update.md
      - forecasts.md
      - inference.md
      - predictability.md
      - live.md
      - own-filter.md
      - clusters.md
      - long-runs.md
  - Method:
      - method.md
      - accuracy.md
      - performance.md
      - paper.md
  - Reference:
      - reference.md
      - api.md
      - store.md
      - architecture.md
