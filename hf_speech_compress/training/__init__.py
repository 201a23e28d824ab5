"""The Trainer, its arguments, the Lagrangian, the teacher cache, and what keeps a run safe."""
