site_name: hamgan
site_description: Train GANs and other smooth games with Hamiltonian gradient methods
strict: true
use_directory_urls: false  # so that the built site also opens from a disk

theme:
  name: material
  font: false  # nothing is fetched
  features: [navigation.sections, navigation.footer, content.code.copy]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            merge_init_into_class: true
            separate_signature: true
            members: false  # docs/api.md names those that are public
            show_bases: false
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}

markdown_extensions:
  - pymdownx.superfences
  - pymdownx.highlight
  - toc: {permalink: true}

validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn

nav:
  - Start: README.md
  - Tutorials:
      - Your own GAN: tutorials/gan.md
      - Your own table: tutorials/table.md
      - Your own min-max problem: tutorials/minmax.md
      - Your own method: tutorials/method.md
  - Concepts:
      - hamiltonian.md
      - step.md
      - which_method.md
      - tensorboard.md
  - When it goes wrong:
      - symptoms.md
      - diagnostics.md
  - For a GAN:
      - images.md
      - networks.md
      - sources.md
      - quality.md
      - evaluate.md
      - sampling.md
      - fine_tuning.md
      - own_game.md
      - own_loop.md
      - Recipes:
          - Overview: recipes/README.md
          - recipes/dcgan.md
          - recipes/wgan.md
          - recipes/pix2pix.md
          - recipes/style.md
          - recipes/acgan.md
          - recipes/infogan.md
          - recipes/autoencoder.md
          - recipes/cyclegan.md
  - For a min-max problem:
      - implicit.md
      - Recipes:
          - Overview: minmax/README.md
          - minmax/instruments.md
          - minmax/policy_evaluation.md
          - minmax/auc.md
          - minmax/lagrangian.md
          - minmax/worst_group.md
          - minmax/matrix_game.md
          - minmax/pinn.md
  - For a table:
      - tables.md
      - table_columns.md
      - report.md
  - For a study:
      - compare.md
      - extending.md
      - step_sizes.md
  - Files and machines:
      - safety.md
      - clusters.md
      - machines.md
  - Reference:
      - api.md
      - configs.md
      - formats.md
      - methods.md
      - games.md
      - contract.md
      - lightning.md
  - Results:
      - paper.md
      - gan_results.md
      - speed.md
