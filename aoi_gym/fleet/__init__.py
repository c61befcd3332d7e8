"""Many sources that share one channel: the problem, its dynamics and its simple policies."""
