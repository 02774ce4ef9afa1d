# `mkdocs build` writes the manual to build/manual, and fails on any warning.
site_name: cvxdag
site_dir: build/manual
strict: true
use_directory_urls: false # so that the pages open from the disk
hooks: [.ci/mkdocs_hooks.py]

theme:
  name: readthedocs
  highlightjs: false # it would be loaded from the network

nav:
  - index.md
  - tutorial.md
  - input.md
  - discover.md
  - results.md
  - recordings.md
  - terms.md
  - own-terms.md
  - guarantees.md
  - command-line.md
  - api.md
  - architecture.md
  - benchmarks.md
  - comparisons.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight: { noclasses: true }
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            docstring_style: numpy
            docstring_section_style: list
            heading_level: 3
            show_root_heading: true
            show_source: false
            separate_signature: true
            merge_init_into_class: true
            members_order: source
            filters: ["!^_"]
