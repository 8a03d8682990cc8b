"""A schedule as C: one allocator and one emitter, with a dialect for each target."""
