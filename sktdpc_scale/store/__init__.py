"""Our format on disk. docs/store-format.md specifies it."""
