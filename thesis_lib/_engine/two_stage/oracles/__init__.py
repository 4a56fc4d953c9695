"""Solving the second stage of many scenarios at one first-stage decision."""
