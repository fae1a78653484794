"""What `dispatch.send` does for every device: split a batch into jobs, send them and wait."""
