site_name: dsmc
site_description: Differentiable sequential Monte Carlo on JAX, Equinox and Diffrax
strict: true

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]

extra_css: [wide.css]

validation:
  omitted_files: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.snippets:
      base_path: !relative $config_dir
      check_paths: true
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - autorefs
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false

nav:
  - Start: index.md
  - Tutorials:
      - tutorials/nile.md
      - tutorials/flu.md
      - tutorials/learnt-proposal.md
      - tutorials/adjoint-by-config.md
      - tutorials/neural-latent.md
  - Using dsmc:
      - models.md
      - filtering.md
      - training.md
      - command-line.md
      - config.md
      - data-files.md
      - ready-made-models.md
      - failures.md
  - Gradients:
      - choosing.md
      - diagnosing.md
      - diffusion.md
      - adjoints.md
      - resamplers.md
  - Going further:
      - feynman-kac.md
      - continuous-time.md
      - smoothing-and-forecasting.md
      - uncertainty.md
      - estimation.md
      - plots.md
      - neighbours.md
  - Measured:
      - performance.md
      - many-devices.md
      - experiments.md
  - Reference:
      - api.md
      - stored-files.md
      - contributing.md
