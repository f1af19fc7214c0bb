site_name: jaxhmm
site_description: Time series that change regime, in JAX
# Paths are from build/, to which stage.py copies this file.
docs_dir: pages
site_dir: site
strict: true

nav:
  - Home: index.md
  - Tutorial: getting-started.md
  - How to:
      - Forecast a file: automatic.md
      - From sales to an order: planning.md
      - The pretrained network: direct.md
      - Find regimes: regimes.md
      - Study regimes for a paper: study.md
      - Date and nowcast recessions: state-space.md
      - Add the next day's rows: next-day.md
      - Model volatility: volatility.md
      - Analyse tracks: tracks.md
      - Model individuals and curves: individuals.md
      - Fit a multi-state model: irregular-times.md
      - Fit many series: many-series.md
      - Write your own family: own-family.md
      - Write your own expert or transition: own-parts.md
      - Run streams and long jobs: long-runs.md
      - Work with other libraries: ecosystem.md
      - Use it with JAX: jax.md
      - Move from statsmodels, hmmlearn or R: migrating.md
  - Explanation:
      - models.md
      - families.md
      - memory.md
      - estimation.md
      - priors.md
      - selection.md
      - forecasting.md
  - Reference:
      - API:
          - api/index.md
          - api/data.md
          - api/models.md
          - api/families.md
          - api/fitting.md
          - api/results.md
          - api/estimators.md
          - api/pure.md
          - api/plot.md
          - api/adapters.md
      - data.md
      - files.md
      - command-line.md
      - saving.md
      - formats.md
      - changelog.md
      - architecture.md
  - Benchmarks:
      - accuracy.md
      - speed.md
      - published.md

theme:
  variant: classic
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
  palette:
    primary: blue grey
extra_css: [style.css]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [..]
          options:
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            docstring_section_style: list
            extensions: [docstrings.py]
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
