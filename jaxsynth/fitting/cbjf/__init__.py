"""Copula-based joint fitting (Jeong et al. 2016)."""
