"""Confidence sets, by inverting a test."""
