site_name: momentsip
theme:
  name: readthedocs
  highlightjs: false
nav:
  - Tutorial: index.md
  - Modelling: modelling.md
  - Choosing a method: methods.md
  - Statuses and bounds: guarantees.md
  - When the gap stays open: open-gap.md
  - Unbounded sets, algebraic functions and angles: reductions.md
  - Lyapunov functions and barriers: control.md
  - Branch and bound: branching.md
  - Nonlinear problems: nonlinear.md
  - Cubic and linear knots: cubic.md
  - Exact certificates: certificates.md
  - Approximation and design: applications.md
  - Relaxations and clusters: relaxations.md
  - Coming from other tools: other-tools.md
  - Benchmarks: benchmarks.md
  - Architecture: architecture.md
  - Reference: reference.md
validation:
  anchors: warn
  omitted_files: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options:
              warnings: false
            heading_level: 3
            merge_init_into_class: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            filters: ["!^_", "^__getitem__$", "^__call__$"]
