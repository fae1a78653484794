site_name: qaffine-ml
site_description: Trainable affine layers on quantum amplitudes

theme:
  name: material
  font: false
  features: [content.code.copy]

nav:
  - The manual: index.md
  - Tutorials:
      - tutorials/first-steps.md
      - A pretrained model on a chip: tutorials/pretrained-model.md
      - tutorials/train-for-noise.md
  - How to:
      - how-to/plan-a-run.md
      - how-to/limit-spending.md
      - how-to/run-on-ibm.md
      - how-to/run-on-other-devices.md
      - how-to/resume-a-run.md
      - how-to/convert-a-model.md
      - how-to/save-and-load.md
      - how-to/train-for-few-shots.md
      - how-to/use-a-feature-map.md
      - how-to/build-a-gated-network.md
      - how-to/use-the-template.md
      - how-to/chain-steps.md
      - how-to/use-stencils-and-pauli-sums.md
      - how-to/write-an-encoding.md
      - how-to/transform-circuits.md
  - Reference:
      - glossary.md
      - reference/layers.md
      - reference/gradients.md
      - reference/shots.md
      - reference/backends.md
      - reference/chips.md
      - reference/template.md
      - reference/sequences.md
      - reference/sharp-edges.md
      - API reference: api.md
  - Examples: examples.md
  - Benchmarks:
      - benchmarks/index.md
      - benchmarks/chips.md
      - benchmarks/errors.md
      - benchmarks/speed.md
      - benchmarks/gates.md
      - benchmarks/scaling.md
  - The paper: paper.md
  - Architecture: architecture.md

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
