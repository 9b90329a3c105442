"""Inference in linear Gaussian models."""
