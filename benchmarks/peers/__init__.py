"""The same problems in other tools. This runs in their own environment, without transcribe."""
