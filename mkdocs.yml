site_name: torch_boost
site_description: Submodular maximization under constraints, as a PyTorch optimizer

theme:
  name: material
  font: false  # so that a page loads nothing from elsewhere
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]

nav:
  - Start here: index.md
  - concepts.md
  - Guides:
      - A utility of your own: guides/own-utility.md
      - Beside a network: guides/training-loop.md
      - Constraints: guides/constraints.md
      - Subset selection: guides/subset-selection.md
      - Coresets: guides/coresets.md
      - Feature selection: guides/feature-selection.md
      - Feature selection in a network: guides/feature-selection-in-networks.md
      - Structured pruning: guides/pruning.md
      - Pruning while training: guides/pruning-while-training.md
      - Budget allocation: guides/budget-allocation.md
      - Influence maximization: guides/influence.md
      - Reranking: guides/reranking.md
      - Differentiable top-k: guides/differentiable-top-k.md
      - Delayed feedback: guides/delayed-feedback.md
      - Extending: guides/extending.md
  - Reference:
      - reference/optimizers.md
      - reference/constraints.md
      - reference/objectives.md
      - reference/selection.md
      - reference/coresets.md
      - reference/pruning.md
      - reference/paper.md
      - limits.md
      - upgrading.md
  - Background:
      - examples.md
      - benchmarks.md
      - guarantees.md
      - algorithms.md
      - The paper: paper.md
      - architecture.md

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - meta  # reads docs/guides/.meta.yml
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
            docstring_section_style: list
            group_by_category: false
            members: false  # each page lists the public ones
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_overloads: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
