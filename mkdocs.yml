site_name: lemopt
site_description: Shape optimization and impedance tomography with sharp interfaces, on Firedrake
use_directory_urls: false # so that the pages also open from the disk

theme:
  name: material
  font: false # the site loads nothing from the network
  icon:
    logo: material/vector-triangle
  palette:
    primary: blue grey
    accent: deep orange
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections
    - search.highlight
extra_css: [manual.css]
hooks: [scripts/mathml.py]
watch: [lemopt]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.arithmatex:
      generic: true
  - pymdownx.highlight
  - pymdownx.superfences
  - tables
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options:
              warn_missing_types: false
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            line_length: 80
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_symbol_type_heading: true

nav:
  - Home: index.md
  - installation.md
  - gallery.md
  - Tutorials:
      - The paper's experiment: tutorials/paper.md
      - Your own recording: tutorials/recording.md
      - A part under a stress limit: tutorials/part.md
      - A layered pipe: tutorials/pipe.md
      - A foam that coarsens: tutorials/foam.md
      - Your own PDE: tutorials/pde.md
  - The command line:
      - case-files.md
      - outputs.md
      - troubleshooting.md
      - parallel.md
  - Tomography:
      - electrodes.md
      - bodies.md
      - pipes.md
  - Design:
      - structures.md
      - fitted-mesh.md
  - Many phases:
      - foams.md
      - flows.md
  - Extending lemopt:
      - own-problem.md
      - own-inverse-problem.md
      - checking-derivatives.md
      - protocol.md
      - own-optimizer.md
  - Python reference:
      - reference/phases.md
      - reference/problems.md
      - reference/designs.md
      - reference/boundary-data.md
      - reference/electrodes.md
      - reference/optimizers.md
      - reference/files.md
  - Background:
      - method.md
      - paper.md
      - benchmarks.md
      - ablation.md
      - architecture.md
