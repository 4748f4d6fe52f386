# `make docs` builds the site into build/site. It loads nothing from the network.
site_name: rfm-stream
site_dir: build/site
strict: true
use_directory_urls: false  # so that it can be read from disk

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer]
  palette:
    - {media: "(prefers-color-scheme: light)", scheme: default, primary: blue grey}
    - {media: "(prefers-color-scheme: dark)", scheme: slate, primary: blue grey}

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

hooks: [tools/docs_site.py]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [., connectors]
          options:
            docstring_style: numpy
            docstring_options: {warn_missing_types: false}
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Using it:
      - Watching for incidents: watch.md
      - Fleets and situations: fleets.md
      - Telemetry: telemetry.md
      - Commands and settings: settings.md
      - Input formats: formats.md
      - Results: results.md
  - From Python:
      - The library: library.md
      - scikit-learn and River: sklearn.md
      - Dask and Spark: distributed.md
  - Methods:
      - Which to choose: methods/README.md
      - Incidents: methods/incidents.md
      - Fleets: methods/fleets.md
      - Location and scatter: methods/location-scatter.md
      - Curves: methods/curves.md
      - Clusters: methods/clusters.md
      - Fusion: methods/fusion.md
      - Scoring: methods/scoring.md
      - Changes and standard errors: methods/changes.md
      - Missing and bad cells: methods/missing-cells.md
      - The paper's tables: methods/paper.md
  - Running it:
      - From samples to rows: rows.md
      - Guarantees: guarantees.md
      - Deploying: deploying.md
      - Kafka clusters: clusters.md
      - Security: security.md
      - Monitoring: monitoring.md
      - Operating: operating.md
      - Upgrading: upgrading.md
      - Speed: speed.md
  - Reference:
      - Python API: api.md
      - Glossary: glossary.md
      - Stored formats: stored-formats.md
      - Architecture: architecture.md
      - Extending: extending.md
