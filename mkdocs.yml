site_name: forestep
site_description: Nonlinear MPC, from a CasADi plant to embeddable C
site_dir: build/site
use_directory_urls: false # so that the built site opens from the disk
strict: true
exclude_docs: tools/
hooks: [docs/tools/hooks.py]
extra_css: [style.css]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]

markdown_extensions:
  - toc: { permalink: true, toc_depth: 3 }
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.details
  - pymdownx.highlight
  - pymdownx.snippets: { base_path: !relative $config_dir, check_paths: true }
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true
            members_order: source
            filters: ["!^_"]
            docstring_section_style: list

nav:
  - Start here: index.md
  - Tutorial: [install.md, tutorial.md, gallery.md]
  - Guides:
      - recipes.md
      - running.md
      - estimation.md
      - uncertainty.md
      - horizon.md
      - realtime.md
      - simulating.md
      - replay.md
      - exporting.md
      - small.md
      - connecting.md
      - migrating.md
      - troubleshooting.md
  - Reference:
      - problem.md
      - statuses.md
      - python.md
      - c.md
      - commands.md
      - formats.md
      - conflicts.md
      - glossary.md
      - benchmarks.md
      - changelog.md
  - Methods: [methods.md, shortening.md, solvers.md, verifier.md, architecture.md]
