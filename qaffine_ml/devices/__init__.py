"""Where circuits run. Start with `base`, which has the contract of a device.

A layer holds a `backend`: a device with the user's shots, seed and budget. It gives the backend a
`batch` of experiments. `jobs/dispatch` has the device turn those into circuits, and `jobs/runner`
sends them as jobs, charges the budget and keeps the results in the `journal/`.

`opening` finds the device for what the user gave. The devices are in `simulators/`, if they run in
this process, and otherwise in `providers/`. Most build on `gates/`, which makes PennyLane tapes,
packs them side by side and reads the replies.
"""
