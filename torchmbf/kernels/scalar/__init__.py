"""The C that the plain dialects, C99 and CUDA, have in common."""
