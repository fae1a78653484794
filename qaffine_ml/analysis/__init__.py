"""What can be learned from a dry run of a whole model: its price, a plan, a penalty, pictures."""
