"""The automatic rule. docs/rule.md describes it, and `parameters` has its numbers."""
