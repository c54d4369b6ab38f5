site_name: dsmc
site_description: Differentiable sequential Monte Carlo on JAX, Equinox and Diffrax
strict: true

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer]

extra_css: [wide.css]
exclude_docs: hooks/
hooks: [docs/hooks/mathematics.py]

validation:
  omitted_files: warn
  anchors: warn

markdown_extensions:
  - pymdownx.arithmatex:
      generic: true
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
            extensions: [docs/hooks/signatures.py]
            heading_level: 2
            line_length: 88
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false

nav:
  - Start: index.md
  - Tutorials:
      - tutorials/nile.md
      - tutorials/why-diffusion.md
      - tutorials/feynman-kac.md
      - tutorials/adjoint-by-config.md
      - tutorials/neural-latent.md
      - tutorials/twisting.md
      - tutorials/flu.md
      - tutorials/robot.md
  - Models:
      - models.md
      - ready-made-models.md
      - continuous-time.md
      - neural.md
  - Using a model:
      - filtering.md
      - training.md
      - smoothing-and-forecasting.md
      - checking.md
      - uncertainty.md
  - Without code:
      - command-line.md
      - config.md
      - data-files.md
  - Going further:
      - choosing-a-filter.md
      - gradients.md
      - diffusion.md
      - extending.md
      - other-libraries.md
      - native-kernels.md
      - many-devices.md
  - Measured:
      - measurements.md
      - case-studies.md
  - API:
      - api/filtering.md
      - api/models.md
      - api/distributions.md
      - api/feynman-kac.md
      - api/resamplers.md
      - api/diffusion.md
      - api/training.md
      - api/estimation.md
      - api/results.md
      - api/ready-made-models.md
  - Reference:
      - stored-files.md
      - bibliography.md
      - contributing.md
