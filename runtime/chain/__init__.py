"""The one loop that drives paths, and the stages that it calls."""
