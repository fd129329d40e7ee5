site_name: torch-agtv
site_description: Differentiable tomographic reconstruction by Adaptive Graph Total Variation
use_directory_urls: false  # so that the built pages also open as files
hooks: [scripts/manual/hooks.py]
watch: [README.md, CONTRIBUTING.md, notebooks, torch_agtv]
extra_css: [manual.css]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # the site loads nothing from elsewhere
  icon: {logo: material/graph-outline}
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections
    - navigation.tabs
    - search.highlight
    - toc.follow
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      primary: blue grey
      toggle: {icon: material/weather-night, name: Dark}
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      primary: blue grey
      toggle: {icon: material/weather-sunny, name: Light}

markdown_extensions:
  - tables
  - toc: {permalink: true, toc_depth: 3}
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options: {warn_missing_types: false}
            docstring_section_style: list
            line_length: 88
            members: false
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            show_symbol_type_heading: true

nav:
  - Home: [index.md, contributing.md]
  - Tutorials:
      - tutorials/first-scan.md
      - tutorials/1_reconstruct.md
      - tutorials/2_learn_weights.md
      - tutorials/3_layer_in_a_network.md
      - tutorials/4_a_volume.md
      - tutorials/5_learn_without_truth.md
      - tutorials/6_learn_the_geometry.md
      - tutorials/7_channels.md
  - How-to:
      - From a file:
          - how-to/x-ray-scans.md
          - how-to/cone-beam.md
          - how-to/tilt-series.md
          - how-to/trajectories.md
          - how-to/channels.md
          - how-to/large-scans.md
          - how-to/gpu.md
      - A better image:
          - how-to/artefacts.md
          - how-to/calibration.md
          - how-to/regularisation.md
          - how-to/data-terms.md
          - how-to/pretrained.md
          - how-to/denoising.md
      - With PyTorch:
          - how-to/training.md
          - how-to/operators.md
          - how-to/deepinv.md
          - how-to/astra.md
          - how-to/torch-radon.md
  - Explanation:
      - explanation/method.md
      - explanation/parameter-selection.md
      - explanation/solver.md
      - explanation/gradients.md
      - explanation/calibration.md
      - explanation/tilt-series.md
      - explanation/channels.md
      - explanation/pretrained.md
      - explanation/paper.md
      - explanation/back-ends.md
      - explanation/architecture.md
  - Reference:
      - Python:
          - reference/reconstructors.md
          - reference/geometries.md
          - reference/operators.md
          - reference/graphs.md
          - reference/fitting.md
          - reference/terms.md
          - reference/scans.md
          - reference/baselines.md
          - reference/simulate.md
          - reference/metrics.md
          - reference/plots.md
          - reference/compat.md
          - reference/warnings.md
      - Commands and files:
          - reference/commands.md
          - reference/conventions.md
          - reference/formats.md
          - reference/stored-formats.md
          - reference/data.md
          - reference/glossary.md
  - Benchmarks:
      - benchmarks/quality.md
      - benchmarks/speed.md
      - benchmarks/calibration.md
      - benchmarks/geometries.md
      - benchmarks/cryo.md
      - benchmarks/channels.md
      - benchmarks/data-terms.md
      - benchmarks/learning.md
      - benchmarks/gpu.md
