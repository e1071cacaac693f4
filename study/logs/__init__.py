"""Reads the logs that historians and spreadsheets write."""
