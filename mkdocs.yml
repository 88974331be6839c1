site_name: eqrjax
site_description: Quantile regression in JAX that gets more from the same rows
strict: true
hooks:
  - manual/hooks.py
watch:
  - README.md

theme:
  name: material
  custom_dir: manual/theme
  font: false
  icon:
    logo: material/chart-bell-curve-cumulative
  palette:
    primary: blue grey
    accent: blue
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections
    - navigation.tabs
    - search.highlight

extra_css:
  - manual.css
extra:
  # Without one of this name, the offline plugin would fetch its own from the web.
  polyfills:
    - iframe-worker.js

plugins:
  - search:
      separator: '[\s\-.,:()=]+'
  - offline

markdown_extensions:
  - attr_list
  - def_list
  - tables
  - toc:
      permalink: true
  - pymdownx.arithmatex:
      generic: true
      inline_syntax: [dollar]
      block_syntax: [dollar]
  - pymdownx.highlight
  - pymdownx.superfences

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

# The hooks make index.md and reference/, and expand the patterns that have a star.
nav:
  - Home: index.md
  - Tutorials:
      - tutorial-first-analysis.md
      - tutorial-panel.md
      - tutorial-growth.md
      - tutorial-envelope.md
      - tutorial-simulation.md
      - tutorial-network.md
  - How to:
      - data-and-results.md
      - formulas.md
      - files.md
      - inference.md
      - prediction.md
      - many.md
      - tables-and-plots.md
      - migrating.md
      - command-line.md
      - core.md
      - studies.md
  - Models:
      - choosing.md
      - qr.md
      - censoring.md
      - panels.md
      - curves.md
      - effects.md
      - auto.md
      - envelope.md
      - bayes.md
      - reduced-rank.md
      - dimension.md
      - directional.md
  - Evidence:
      - real-data.md
      - evidence-*.md
      - speed.md
      - papers.md
  - Reference:
      - api.md
      - warnings.md
      - limits.md
      - contributing.md
      - architecture.md
      - Functions:
          - reference/functions/*.md
      - Classes:
          - reference/classes/*.md
      - Modules:
          - reference/modules/*.md
