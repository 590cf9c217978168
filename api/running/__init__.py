"""From a request and its points to the jobs that the runtime does."""
