"""What a call would cost, worked out without a device."""
