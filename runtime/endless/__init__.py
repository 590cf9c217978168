"""An endless horizon, which quadrature answers outright."""
