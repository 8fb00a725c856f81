"""Delay models, round arithmetic, central solvers and the certificate. No I/O."""
