"""The backward pass, on the backend."""
