site_name: jhmm
theme: readthedocs
plugins:
  - search
  - cyclopts
  - mkdocstrings:
      handlers:
        python:
          options:
            show_if_no_docstring: true
            show_source: false
            filters: ["!^_"]
validation:
  omitted_files: warn
  anchors: warn
nav:
  - index.md
  - Using it:
      - your-corpus.md
      - python.md
      - coming-from.md
      - criteria.md
      - new-criterion.md
      - long-recordings.md
      - large-vocabulary.md
      - adaptation.md
      - devices.md
  - Reference:
      - command-line.md
      - files.md
      - exchange.md
      - reference/commands.md
      - reference/api.md
  - Measurements:
      - results.md
      - performance.md
      - experiments.md
      - papers/index.md
  - Developing:
      - design.md
      - contributing.md
