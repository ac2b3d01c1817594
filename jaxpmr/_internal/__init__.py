"""Helpers that every layer may use: compiling, threads, files, factorisations. None knows of models."""
