# Read by Zensical. scripts/build_site.py fills docs_dir.
site_name: jaxsplines
site_description: Variational methods for weather data assimilation in JAX
docs_dir: build/manual
use_directory_urls: false
extra_css: [site.css]

theme:
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]

plugins:
  - search
  - autorefs
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: null
            filters: ["!^_", "^__call__$"]
            line_length: 88
            members_order: alphabetical
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_toc_entry: false
            show_signature_annotations: true
            show_source: false
            signature_crossrefs: true

markdown_extensions:
  - tables
  - toc: {permalink: true}
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Aircraft reports:
      - Input: input.md
      - The centres' formats: formats.md
      - From reports to profiles: profiles.md
      - The two methods: methods.md
      - Output: output.md
      - Temperature bias: bias.md
      - With GSI or JEDI: centres.md
      - Fitting the joint method: own-fleet.md
      - Accuracy: accuracy.md
  - The library:
      - Kernels, batches and devices: batching.md
      - Splines: splines.md
      - Tracking: tracking.md
      - 4D-Var: four-d-var.md
      - Gradient checks: gradient-checks.md
      - Vertical operators: vertical.md
      - Thompson's adjustment: thompson.md
      - Benchmarks: benchmarks.md
  - Reference:
      - Glossary: glossary.md
      - The papers' equations: papers.md
      - Notebooks:
          - Flights: notebooks/1-flights.md
          - Differentiable flights: notebooks/2-differentiable-flights.md
          - Burgers tracking: notebooks/3-burgers-tracking.md
          - Adjoints and 4D-Var: notebooks/4-adjoints-and-4d-var.md
          - Vertical operators: notebooks/5-vertical-operators.md
          - Thompson's adjustment: notebooks/6-thompson.md
          - Cycled 4D-Var: notebooks/7-cycled-4d-var.md
          - Differentiable bias: notebooks/8-differentiable-bias.md
          - Smoothing: notebooks/9-smoothing.md
      - API:
          - jaxsplines: reference/jaxsplines.md
          - reports: reference/reports.md
          - flights: reference/flights.md
          - bias: reference/bias.md
          - splines: reference/splines.md
          - control: reference/control.md
          - vertical: reference/vertical.md
          - thompson: reference/thompson.md
          - checks: reference/checks.md
          - plots: reference/plots.md
      - Changelog: changelog.md
      - Contributing: contributing.md
