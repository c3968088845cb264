"""Where bytes come from and go: sources, the store, and files of labels."""
