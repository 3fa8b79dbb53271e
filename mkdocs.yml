site_name: torch_gmrk
site_description: ODE solvers for PyTorch that know how wrong they are
strict: true
use_directory_urls: false # so that the pages also open from the disk
exclude_docs: site/*.py
hooks: [docs/site/hooks.py]
extra_css: [site/extra.css]

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]

nav:
  - Home: index.md
  - Switch from torchdiffeq:
      - migrating.md
      - launcher.md
  - Learn how wrong a result is:
      - uncertainty.md
  - Fit to data:
      - fitting.md
      - filtering.md
      - measurements.md
      - training.md
      - jumps.md
  - Spend fewer calls:
      - choosing.md
      - stiff.md
      - batches.md
      - compiling.md
  - Look up:
      - examples.md
      - reference.md
      - options.md
      - compatibility.md
  - Background:
      - method.md
      - benchmarks.md
      - architecture.md

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            show_overloads: false
            show_labels: false
            separate_signature: true
            line_length: 80
            merge_init_into_class: true
            members_order: source
            docstring_options: { returns_multiple_items: false, returns_named_value: false }
            docstring_section_style: list
            filters: ["!^_", "^__call__$"]
