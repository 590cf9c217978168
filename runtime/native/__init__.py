"""Machine code: compiling it, caching it and calling it."""
