"""The PennyLane front end: `Affine`, its arguments and its gradients."""
