site_name: qaffine-ml
site_description: Trainable affine layers on quantum amplitudes

theme:
  name: material
  font: false
  features: [content.code.copy]

nav:
  - Getting started: index.md
  - The template: template.md
  - Layers and encodings: layers.md
  - Sequences: sequences.md
  - Pauli sums and stencils: structured.md
  - Non-linear networks in one circuit: gated.md
  - A network on a chip: chips.md
  - Hardware and shots: hardware.md
  - Costs and budgets: costs.md
  - The journal: journal.md
  - Training for few shots: few-shots.md
  - Examples: examples.md
  - The paper and our departures: paper.md
  - Benchmarks: benchmarks.md
  - Sharp edges: sharp-edges.md
  - Architecture and contributing: architecture.md
  - API reference: api.md

markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

validation:
  anchors: warn

hooks:
  - tools/linked_scripts.py
