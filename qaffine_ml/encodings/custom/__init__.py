"""Encodings whose gates a user supplies: a subclass, a PennyLane operator or a feature map."""
