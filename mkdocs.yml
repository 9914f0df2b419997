site_name: macrosvar
site_description: Bayesian multi-country structural macro models
strict: true
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
extra_css: [manual.css]
exclude_docs: /theme/
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions:
  - tables
  - pymdownx.superfences
hooks: [docs/theme/notebooks.py]
plugins:
  - search
  - mkdocstrings:
      custom_templates: docs/theme
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: {warnings: false}
            filters: ["!^_"]
            heading_level: 3
            merge_init_into_class: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
nav:
  - index.md
  - tutorial.md
  - notebooks.md
  - data.md
  - Models:
      - models/svar.md
      - models/panel-svar.md
      - models/gvar.md
      - models/cointegrated-gvar.md
      - models/factor-gvar.md
      - models/tvp-gvar.md
      - models/networks.md
      - models/bma.md
      - models/volatility.md
  - Using them:
      - missing-values.md
      - identification.md
      - outputs.md
      - explorer.md
      - long-runs.md
      - files.md
      - command.md
      - studies.md
      - classics.md
  - Going further:
      - own-model.md
      - performance.md
      - upgrading.md
      - api.md
      - architecture.md
