root: README
subtrees:
  - caption: Manual
    entries:
      - file: docs/modelling
      - file: docs/solving
      - file: docs/analysis
      - file: docs/comparisons
      - file: docs/features
      - file: docs/importing
      - file: docs/feedback
      - file: docs/studies
      - file: docs/fitting
      - file: docs/planning
      - file: docs/rules
      - file: docs/control
      - file: docs/files
      - file: docs/troubleshooting
  - caption: Notebooks
    entries:
      - glob: notebooks/*
  - caption: Reference
    entries:
      - file: docs/reference/index
        title: Overview
      - file: docs/reference/problem
      - file: docs/reference/solving
      - file: docs/reference/solution
      - file: docs/reference/studies
      - file: docs/reference/analysis
      - file: docs/reference/errors
      - file: docs/reference/catalogue
  - caption: Background
    entries:
      - file: docs/method
      - file: docs/robustness
      - file: docs/papers
      - file: docs/performance
      - file: docs/architecture
