"""Gaussian mixtures: EM, the search for components and `SpadesMixture`."""
