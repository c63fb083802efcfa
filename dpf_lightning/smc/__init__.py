"""Sequential Monte Carlo: one runner for every Feynman-Kac model."""
