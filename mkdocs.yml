site_name: dualdecomp
theme: readthedocs
nav:
  - Getting started: index.md
  - Interfaces:
      - cvxpy.md
      - pyomo.md
      - pyomo-nonlinear.md
      - linopy.md
      - libraries.md
      - files.md
      - arrays.md
      - mpi.md
      - mpi-scenarios.md
  - Control:
      - mpc.md
      - mpc-network.md
      - mpc-controller.md
      - mpc-observer.md
      - mpc-guarantees.md
      - mpc-distributed.md
      - mpc-methods.md
  - Reference:
      - models.md
      - options.md
      - results.md
      - certificate.md
      - api.md
  - Background:
      - theory.md
      - benchmarks.md
      - benchmarks-mpc-mpi.md
      - architecture.md
      - newton.md
      - proofs.md
      - mpi-messages.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [., adapters]
          options:
            show_root_heading: true
            show_source: false
            heading_level: 3
            members_order: source
            filters: ["!^_(?!_init__)"]
            show_if_no_docstring: true
