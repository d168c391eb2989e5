site_name: jaxsplines
site_description: Variational methods for weather data assimilation in JAX
strict: true
use_directory_urls: false
hooks: [scripts/site_hooks.py]
extra_css: [site.css]
watch: [jaxsplines, notebooks, README.md]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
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
  - How to:
      - With GSI: gsi.md
      - With JEDI: jedi.md
      - Work from PREPBUFR: prepbufr.md
      - Fit your own fleet: own-fleet.md
      - Use your own model in 4D-Var: own-model.md
      - Check a gradient: gradient-checks.md
      - Run batches and devices: batching.md
  - Methods:
      - Choosing a method: methods.md
      - From reports to profiles: profiles.md
      - The joint method: joint.md
      - The slalom method: slalom.md
      - Airspeed: airspeed.md
      - Temperature bias: bias.md
      - Accuracy: accuracy.md
      - Benchmarks: benchmarks.md
      - Splines: splines.md
      - Tracking: tracking.md
      - 4D-Var: four-d-var.md
      - Vertical operators: vertical.md
      - Thompson's adjustment: thompson.md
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
  - Reference:
      - Glossary: glossary.md
      - Conventions: conventions.md
      - Input: input.md
      - BUFR and MADIS: bufr.md
      - Weather centres' formats: centres.md
      - Output: output.md
      - Plots: plots.md
      - Simulator: simulator.md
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
      - The papers' equations:
          - Purser, Zhu and Ballish (2014): equations/purser-2014.md
          - Purser and Zhu (2016): equations/purser-2016.md
          - Lakshmivarahan, Lewis and Phan (2013): equations/lakshmivarahan-2013.md
          - Subías (2015): equations/subias-2015.md
          - Lewis and Panetta (1983): equations/lewis-panetta-1983.md
  - Project:
      - Changelog: changelog.md
      - Contributing: contributing.md
