site_name: sppa_jax
site_description: A differentiable JAX solver for second-order cone complementarity problems
theme: readthedocs
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - Start: index.md
  - Writing a model: models.md
  - What success means: success.md
  - Choosing a solver: solvers.md
  - Derivatives: derivatives.md
  - Layers: layers.md
  - Batches and devices: batches.md
  - Kernels and the first call: kernels.md
  - Large problems: large.md
  - Frictional contact: contact.md
  - Cone programs: conic.md
  - Files: files.md
  - Troubleshooting: troubleshooting.md
  - API: api.md
  - Benchmarks: benchmarks.md
  - Other libraries: alternatives.md
  - The method: method.md
  - The paper: paper.md
  - Architecture: architecture.md
