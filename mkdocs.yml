# `make docs` builds the site. Its pages have the paths that they have in the repository: see docs/hooks.py.
site_name: lumigrad
site_dir: build/site
use_directory_urls: false  # The site then works from the disk, with no server.
strict: true
hooks: [docs/hooks.py]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: readthedocs
  highlightjs: false  # It would come from the network.
extra_css: [docs/site.css]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            heading_level: 2
            inherited_members: true
            members_order: source
            show_bases: false
            show_if_no_docstring: true
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
            separate_signature: true

markdown_extensions:
  - pymdownx.highlight: {noclasses: true}
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 2
      # The anchors that a repository's viewer makes, so that one link serves both.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

nav:
  - Home: README.md
  - Tutorial: docs/tutorial.md
  - Measured figures: docs/figures.md
  - docs/upgrading.md
  - How to:
      - docs/how-to/detector.md
      - docs/how-to/simulate.md
      - docs/how-to/calibrate.md
      - docs/how-to/fit.md
      - docs/how-to/whole-events.md
      - docs/how-to/telescopes.md
      - docs/how-to/gradients.md
      - docs/how-to/design.md
      - docs/how-to/clusters.md
      - docs/how-to/extend.md
  - Reference:
      - docs/reference/commands.md
      - docs/reference/api.md
      - docs/reference/detectors.md
      - docs/reference/sensors.md
      - docs/reference/events.md
      - docs/reference/fits.md
      - docs/reference/calibration.md
      - docs/reference/glossary.md
  - Background:
      - docs/background/physics.md
      - docs/background/fits.md
      - docs/background/code.md
      - CONTRIBUTING.md
