"""What stands between `System` and the runtime: its request, its plan and its runs."""
