"""Where formulas jump, kink, vanish or change fast, by interval arithmetic."""
