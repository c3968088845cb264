"""The automatic rule. docs/automatic-centers.md describes it, and `parameters` has its numbers."""
