# Zensical reads this file.
site_name: jaxblock
use_directory_urls: false
exclude_docs: "*.py"

theme:
  font: false # the site then needs no network
  features: [navigation.sections, content.code.copy]

markdown_extensions:
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}
  - docs.render_mathematics:Mathematics
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: {warn_missing_types: false}
            extensions: [docs/list_model_options.py]
            filters: ["!^_"]
            group_by_category: false
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false

nav:
  - index.md
  - Start here:
      - Breeders: breeders.md
      - Statisticians: power.md
      - JAX programmers: jax.md
  - Analysis:
      - models.md
      - analysis.md
      - generalised.md
      - Zeros, curves, your own family: predictors.md
      - spatial.md
      - series.md
      - Relatives and traits: pedigrees.md
      - markers.md
  - Planning and simulation:
      - layouts.md
      - studies.md
      - batches.md
  - In and out:
      - files.md
      - command-line.md
      - plots.md
      - migration.md
  - Methods:
      - mathematics.md
      - classical.md
      - Moment estimators: moments.md
      - architecture.md
  - Reference:
      - Public names: reference.md
      - performance.md
      - limits.md
