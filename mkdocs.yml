site_name: torchmbf
theme: readthedocs
strict: true
nav:
  - index.md
  - tutorial.md
  - models.md
  - filters.md
  - outliers.md
  - choosing.md
  - adaptive-dbf.md
  - adaptive-mbf.md
  - networks.md
  - own-filter.md
  - own-network.md
  - learning.md
  - posterior.md
  - diagnostics.md
  - data-files.md
  - command.md
  - gps.md
  - satellites.md
  - tracking.md
  - sweeps.md
  - paper.md
  - performance.md
  - gpu.md
  - export.md
  - api.md
  - architecture.md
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
