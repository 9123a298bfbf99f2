"""The parts of our trainable modules, which start at a fit."""
