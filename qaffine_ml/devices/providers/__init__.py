"""A file for each provider. Each is imported, and registers its device with `@provider`."""
