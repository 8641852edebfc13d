"""What a statement means: its own expressions, integrated under a policy with no rewrite."""
