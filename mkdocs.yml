site_name: torchmbf
theme: readthedocs
strict: true
nav:
  - Start:
      - index.md
      - tutorial.md
      - choosing.md
  - Guides:
      - models.md
      - filters.md
      - outliers.md
      - diagnostics.md
      - live.md
      - learning.md
      - posterior.md
      - own-network.md
      - data-files.md
      - command.md
      - gps.md
      - satellites.md
      - tracking.md
      - sweeps.md
      - performance.md
      - gpu.md
  - Extend:
      - own-filter.md
      - networks.md
      - export.md
      - architecture.md
  - Methods:
      - paper.md
      - adaptive-dbf.md
      - adaptive-mbf.md
  - Reference:
      - api.md
      - config.md
      - file-rules.md
      - kernels.md
      - limits.md
validation:
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            heading_level: 3
            members_order: source
            filters: ["!^_"]
            docstring_options:
              warn_unknown_params: false
              warn_missing_types: false
