"""Where circuits run: the contract of a device, the devices, and the way to them."""
