"""Where circuits run. Start with `base`, the contract of a device.

The way out:  `backend` (shots, `seeds`, `budget`) gives a `batch` to `dispatch`, which sends it as
              `jobs/` and keeps them in a `journal/`.
The devices:  `opening` picks one of `emulator`, `simulator`, `plugin` and those in `providers/`,
              which know their own by `inspection`.
With gates:   `gates` is the base of those that take a circuit for each row. It makes `tapes`, with
              `packing` side by side, and reads `replies` through a `histogram`. IBM has `chips/`.
With states:  `exact` and `response` serve many rows from one run, `sampling` draws their shots, and
              `expectations` lets a simulator differentiate.
"""
