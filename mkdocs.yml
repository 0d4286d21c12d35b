# The manual as a site. `python -m experiments.site_pages` gathers its pages; then
# `zensical build --strict` writes site/, and `zensical serve` shows it.
site_name: keldysh_jax
docs_dir: build/manual
use_directory_urls: false
theme:
  variant: classic
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]
extra_css: [style.css]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [experiments/site_pages.py]
            docstring_options: {warnings: false}
            docstring_section_style: list
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
markdown_extensions:
  - admonition
  - l2m4m:LaTeX2MathMLExtension
  - pymdownx.highlight
  - pymdownx.superfences
  - tables
  - toc: {permalink: true}
validation:
  invalid_links: true
  invalid_link_anchors: true
nav:
  - Start: index.md
  - Tutorials:
      - tutorials/01_first_calculation.md
      - tutorials/02_vertex.md
      - tutorials/03_loops_and_regulators.md
      - tutorials/04_gradients_and_a_fit.md
      - tutorials/05_quantum_dot.md
      - tutorials/06_double_dot.md
      - tutorials/07_hund.md
      - tutorials/08_kondo_resonance.md
      - tutorials/09_exact_vertex.md
      - tutorials/10_mott_transition.md
      - tutorials/11_doped_square_lattice.md
  - How to:
      - which_method.md
      - heom.md
      - exact_vertex.md
      - accuracy.md
      - flows.md
      - orbitals.md
      - lattices.md
      - analysis.md
      - clusters.md
      - keldyshqft.md
  - Reference:
      - api.md
      - reference.md
      - configuration.md
      - output.md
      - conventions.md
      - glossary.md
      - changelog.md
  - Method:
      - method.md
      - paper.md
      - architecture.md
      - contributing.md
  - Validation:
      - validation.md
      - performance.md
