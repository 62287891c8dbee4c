"""Message passing: kernels, iteration, gauges and starts."""
