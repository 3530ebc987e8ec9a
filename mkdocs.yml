site_name: sppa_jax
site_description: A differentiable JAX solver for cone complementarity problems
theme: readthedocs
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [.ci/constructors.py]
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            members_order: source
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            show_labels: false
            merge_init_into_class: true
            separate_signature: true
            inherited_members: [cone, explain, project, residual, solve]
            docstring_section_style: list
            filters: ["!^_"]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - Start: index.md
  - Sets: sets.md
  - Writing a model: models.md
  - What success means: success.md
  - Choosing a solver: solvers.md
  - Derivatives: derivatives.md
  - Layers: layers.md
  - PyTorch: torch.md
  - Batches and devices: batches.md
  - Kernels and the first call: kernels.md
  - Large problems: large.md
  - Frictional contact: contact.md
  - Cone programs: conic.md
  - CVXPY: cvxpy.md
  - Files: files.md
  - Troubleshooting: troubleshooting.md
  - API: api.md
  - Test problems: problems.md
  - Benchmarks: benchmarks.md
  - Other libraries: alternatives.md
  - The method: method.md
  - The paper: paper.md
  - Architecture: architecture.md
  - Contributing: contributing.md
  - Changelog: changelog.md
