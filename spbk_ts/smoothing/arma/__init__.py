"""Errors that follow an ARMA process: the process, its exact whitening, and its estimation."""
