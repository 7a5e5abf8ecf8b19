site_name: jaxblock
use_directory_urls: false
strict: true
hooks: [docs/render_mathematics.py]
exclude_docs: "*.py"
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # the site then needs no network
  features: [navigation.sections, content.code.copy]

markdown_extensions:
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}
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
            filters: ["!^_"]
            group_by_category: false
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false

nav:
  - index.md
  - getting-started.md
  - Guides:
      - One trial: analysis.md
      - generalised.md
      - spatial.md
      - series.md
      - A pedigree: pedigrees.md
      - many-traits.md
      - "Planning: layouts": layouts.md
      - "Planning: studies": studies.md
      - batches.md
  - Topics:
      - structures.md
      - files.md
      - command-line.md
      - plots.md
      - migration.md
  - Methods:
      - mathematics.md
      - papers.md
      - classical.md
      - Moment estimators: moments.md
      - architecture.md
  - Reference:
      - Public names: reference.md
      - api.md
      - performance.md
      - limits.md
