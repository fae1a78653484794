"""The devices that run on this machine."""
