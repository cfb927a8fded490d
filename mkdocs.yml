site_name: qgrad_jax
theme:
  name: readthedocs
  highlightjs: false
use_directory_urls: false
nav:
  - index.md
  - guide.md
  - coming-from.md
  - Tasks:
      - fit.md
      - constraints.md
      - workers.md
      - noise.md
      - controller.md
      - many-searches.md
      - gpu.md
      - toolkit.md
      - optax.md
      - autodiff.md
  - Reference:
      - long-runs.md
      - jax.md
      - which-method.md
      - api.md
  - Background:
      - method.md
      - benchmarks.md
      - speed.md
      - architecture.md
extra_css: [tables.css]
markdown_extensions:
  - pymdownx.superfences
  - pymdownx.highlight:
      noclasses: true
validation:
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_section_style: list
            heading_level: 3
            show_bases: false
            show_root_heading: true
            show_source: false
